"""Signals, kills, damage, full disks and tight memory, with real processes."""

import errno
import os
import pickle
import random
import resource
import shutil
import signal
import subprocess
import threading
import time
from pathlib import Path

import h5py
import numpy as np
import psutil
import pytest
from support.molecules import ROOT
from support.processes import (
    WATER_DZ,
    cli,
    command,
    finish,
    has_grown,
    result,
    start,
    table,
    wait_for,
    water_fcidump,
)

from cdfci_hpc import Hamiltonian, InputError, load, machine
from cdfci_hpc.commands.ranks.world import TO_WORKER, World
from cdfci_hpc.commands.run import draw
from cdfci_hpc.store import checkpoint, files, history
from cdfci_hpc.store.hdf5_read import Damaged
from cdfci_hpc.store.lock import locked
from cdfci_hpc.store.tree import Tree

PINNED = {"state__irrep": 1, "state__multiplicity": 1}


@pytest.mark.parametrize(
    ("number", "method", "ranks"),
    [
        (signal.SIGTERM, "sweep", None),
        (signal.SIGINT, "greedy", None),
        (signal.SIGHUP, "sweep", None),
        (signal.SIGUSR1, "sweep", 2),
    ],
)
def test_a_signal_saves(number, method, ranks):
    dump = water_fcidump("cc-pvdz")
    process = start("run", dump, ranks=ranks, solver__method=method, **PINNED)
    wait_for(lambda: has_grown("water.out", 5000))
    assert "in use by another run" in cli("run", dump, status=2)
    assert "running  E = " in cli("status", "water.out")
    process.send_signal(number)
    finish(process, 75)
    stopped = result("water.out")
    assert stopped["status"] == "interrupted"
    cli("run", dump, solver__method=method, solver__max_iterations=stopped["iterations"], **PINNED)
    assert (result("water.out")["status"], result("water.out")["energy"]) == (
        "stopped",
        pytest.approx(stopped["energy"], abs=1e-11),
    )


def test_a_signal_before_there_is_anything_to_save():
    Path("job.yaml").write_text("molecule: {atoms: N 0 0 0; N 0 0 1.1, basis: cc-pVQZ}")
    process = start("run", "job.yaml")
    wait_for(Path("job.out/request.json").exists)
    process.terminate()
    assert "Interrupted" in finish(process, 75)


def test_kills_at_random_moments_lose_nothing():
    dump, rng = water_fcidump("cc-pvdz"), random.Random(0)
    options = {"solver__tolerance": 1e-3, "checkpoint__every": 0.01}
    for size in (100, 3000, 20_000, 50_000):
        process = start("run", dump, **options)
        wait_for(lambda: has_grown("water.out", size) or process.poll() is not None)  # noqa: B023
        time.sleep(0.1 * rng.random())
        process.kill()
        assert "damaged" not in process.communicate()[0]
    cli("run", dump, **options)
    assert 0 < result("water.out")["energy"] - WATER_DZ <= 1e-3
    assert "result agree" in cli("verify", "water.out")
    steps = [int(row["iterations"]) for row in table("water.out/history.csv")]
    assert steps == sorted(steps)


def test_a_restart_forgets_the_history_from_just_after_its_checkpoint():
    dump, folder = water_fcidump("6-31g"), Path("water.out")
    cli("run", dump, solver__max_iterations=200)
    with checkpoint.opened(folder / checkpoint.NEWEST) as saved:
        seconds = saved.calculation.metadata["seconds"]
    history.append_history(folder, history.Moment(seconds + 1e-4, 10**9, 0.0, 1.0, 1, 1))
    cli("run", dump, solver__max_iterations=400)
    steps = [moment.iterations for moment in history.read_history(folder)]
    assert steps == sorted(steps)
    assert steps[0] < 200 < steps[-1] < 10**9


def test_a_wait_for_mail_ends_although_a_signal_outlasts_it():
    world = World()
    rescue = threading.Timer(5, world.send, (0, TO_WORKER, "rescued"))
    before = signal.signal(signal.SIGALRM, lambda *_: time.sleep(0.3))
    try:
        rescue.start()
        signal.setitimer(signal.ITIMER_REAL, 0.05)
        assert world.receive(TO_WORKER, 0.2) is None
    finally:
        signal.setitimer(signal.ITIMER_REAL, 0)
        signal.signal(signal.SIGALRM, before)
        rescue.cancel()


def test_a_damaged_checkpoint_falls_back_to_the_one_before():
    dump = water_fcidump("6-31g")
    for tolerance in (1e-2, 1e-3):
        cli("run", dump, solver__tolerance=tolerance)
    newest = Path("water.out/checkpoint.h5")
    newest.write_bytes(newest.read_bytes()[:-4000])
    assert "checkpoint.h5 is damaged" in cli("run", dump, solver__tolerance=1e-5)
    assert Path("water.out/checkpoint.damaged-1.h5").exists()
    assert "warning" not in cli("verify", "water.out")
    for path in (newest, newest.with_name("checkpoint.previous.h5")):
        path.write_bytes(b"")
    assert "--fresh" in cli("run", dump, solver__tolerance=1e-9, status=2)


def test_no_flipped_byte_goes_unnoticed():
    cli("run", water_fcidump("sto-3g"))
    whole, rng, refused = Path("water.out/checkpoint.h5").read_bytes(), random.Random(0), 0

    def contents():
        with checkpoint.opened(Path("water.out/checkpoint.h5")) as saved:
            return pickle.dumps((saved.problem, saved.hamiltonian, saved.calculation.in_memory()))

    expected = contents()
    for _ in range(150):
        damaged = bytearray(whole)
        damaged[rng.randrange(len(whole))] ^= 0x10
        Path("water.out/checkpoint.h5").write_bytes(damaged)
        try:
            assert contents() == expected
        except Damaged:
            refused += 1
    assert refused > 100


@pytest.mark.parametrize("number", [errno.ESTALE, errno.EIO])
@pytest.mark.parametrize(("module", "name"), [(os, "preadv"), (os, "open"), (h5py, "File")])
def test_an_error_of_the_file_system_is_not_damage(monkeypatch, module, name, number):
    path = Path(shutil.copytree(ROOT / "tests/stored/1/greedy", "out"), "checkpoint.h5")
    real, failures = getattr(module, name), []

    def flaky(*arguments, **options):
        if failures:
            raise OSError(failures.pop(), os.strerror(number))
        return real(*arguments, **options)

    def read(path):
        with checkpoint.opened(path) as saved:
            return saved.calculation.parts["sectors/0"].array("c").tolist()

    expected = read(path)
    monkeypatch.setattr(files, "RETRY_SECONDS", (0, 0, 0))
    monkeypatch.setattr(module, name, flaky)
    failures += [number] * 2
    assert checkpoint.with_newest_whole([path], read, pytest.fail) == expected
    failures += [number] * 50
    with pytest.raises(OSError, match=os.strerror(number)):
        checkpoint.with_newest_whole([path, path], read, pytest.fail)


def test_an_allocation_that_gains_nothing_is_not_requeued(monkeypatch):
    monkeypatch.setenv("SLURM_JOB_ID", "7")
    dump = water_fcidump("cc-pvdz")
    process = start("run", dump, solver__tolerance=1e-9, **PINNED)
    wait_for(lambda: has_grown("water.out", 5000))
    process.send_signal(signal.SIGUSR1)
    finish(process, 75)
    # The warning comes while the run still waits for its folder.
    with locked(Path("water.out")):
        process = start("run", dump, solver__tolerance=1e-9, **PINNED)
        wait_for(
            lambda: any(
                ".heartbeat" in file.path for file in psutil.Process(process.pid).open_files()
            )
        )
        process.send_signal(signal.SIGUSR1)
    assert "gained nothing and is not requeued" in finish(process, 1)


def test_verify_carries_on_where_it_was_stopped():
    cli("run", water_fcidump("cc-pvdz"), solver__tolerance=1e-3, checkpoint__every=0.01, **PINNED)
    process = start("verify", "water.out")
    wait_for(Path("water.out/verification.h5").exists)
    process.terminate()
    finish(process, 75)
    with h5py.File("water.out/verification.h5", "r") as file:
        assert 0 < file["0/due"][()].sum() < len(file["0/due"])
    assert "result agree" in cli("verify", "water.out")
    assert not Path("water.out/verification.h5").exists()


def test_a_full_disk_keeps_the_last_checkpoint_and_the_run():
    dump = water_fcidump("6-31g")
    cli("run", dump, solver__tolerance=1e-2)
    good = Path("water.out/checkpoint.h5").read_bytes()
    run = subprocess.run(
        command("run", dump, solver__tolerance=1e-5, checkpoint__every=0.01),
        capture_output=True,
        text=True,
        check=False,
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (len(good) // 2,) * 2),
    )
    assert (run.returncode, "Traceback" in run.stderr) == (1, False)
    assert run.stderr.count("checkpoint cannot be written") > 1
    assert Path("water.out/checkpoint.h5").read_bytes() == good
    assert result("water.out")["status"] == "converged"
    assert not list(Path("water.out").glob(".*.part"))
    cli("run", dump, solver__tolerance=1e-5)
    assert "result agree" in cli("verify", "water.out")


def peak_bytes(*arguments, **options):
    process = start(*arguments, **options)
    peak = 0
    while process.poll() is None:
        fields = Path(f"/proc/{process.pid}/status").read_text().split()
        peak = int(fields[fields.index("VmHWM:") + 1]) << 10 if "VmHWM:" in fields else peak
        time.sleep(0.02)
    return peak, finish(process)


def test_a_full_budget_ends_with_advice_and_more_memory_carries_on():
    dump, options = water_fcidump("cc-pvdz"), {"resources__threads": 2, **PINNED}
    peak, output = peak_bytes("run", dump, resources__memory="100 MB", **options)
    full = result("water.out")
    assert (full["status"], "more resources.memory" in output) == ("memory_limit", True)
    assert 80e6 < peak <= 100e6
    assert "cannot hold" in cli("run", dump, resources__memory="75 MB", status=2, **options)
    cli("run", dump, solver__target_energy=full["energy"] - 1e-5, **options)
    assert result("water.out")["energy"] < full["energy"]


def test_a_full_budget_leaves_room_for_the_density_matrices():
    options = {"state__count": 3, "resources__memory": "130 MB", "resources__threads": 1}
    cli("run", water_fcidump("cc-pvdz"), solver__density_matrices=True, **options, **PINNED)
    assert result("water.out")["status"] == "memory_limit"
    pairs = [np.einsum("ppqq", state.densities.rdm2) for state in load("water.out").states]
    assert pairs == pytest.approx([10 * 9] * 3)


def test_a_refusal_names_a_budget_that_is_enough(monkeypatch):
    monkeypatch.setattr(machine.memory, "resident_bytes", lambda: 90_000_000)
    with pytest.raises(InputError, match=r"0\.1 GB cannot hold it; .* takes 0\.101 GB"):
        machine.check_room(10_000_001, 100_000_000, "it")


def test_greedy_raises_epsilon_within_its_budget():
    dump = water_fcidump("cc-pvdz")
    options = {
        "solver__method": "greedy",
        "solver__max_iterations": 15_000,
        "resources__memory": "130 MB",
        **PINNED,
    }
    peak, _ = peak_bytes("run", dump, **options)
    assert peak <= 130e6
    assert (result("water.out")["status"], result("water.out")["energy"]) == (
        "stopped",
        pytest.approx(-76.23744, abs=3e-4),
    )
    cli("run", dump, **options | {"solver__max_iterations": 16_000, "resources__memory": "110 MB"})
    assert result("water.out")["iterations"] == 16_000
    cli("run", dump, "--fresh", solver__epsilon=0, **options)
    assert result("water.out")["status"] == "memory_limit"


@pytest.mark.parametrize("threads", [1, 16])
def test_greedy_with_a_full_budget_still_saves_and_describes_its_state(threads):
    options = {"resources__memory": "100 MB", "resources__threads": threads, **PINNED}
    dump = water_fcidump("cc-pvdz")
    peak, _ = peak_bytes("run", dump, solver__method="greedy", checkpoint__every=1, **options)
    full = result("water.out")
    assert (full["status"], full["states"][0]["multiplicity"]) == ("memory_limit", 1)
    assert 0 < full["energy"] - WATER_DZ < 0.01
    assert peak <= 100e6


def test_max_time_stops_and_the_same_command_goes_on():
    dump, steps = water_fcidump("cc-pvdz"), []
    for _ in range(2):
        cli("run", dump, solver__method="greedy", solver__max_time="6 s", **PINNED)
        assert result("water.out")["status"] == "stopped"
        steps.append(result("water.out")["iterations"])
    assert 0 < steps[0] < steps[1]


@pytest.mark.parametrize(("status", "is_requeued"), [(75, True), (0, False), (2, False)])
@pytest.mark.parametrize("script", ["n2.slurm", "cr2.slurm"])
def test_the_slurm_scripts_requeue_only_after_a_save(script, status, is_requeued):
    for name, body in (("srun", f"exit {status}"), ("scontrol", 'echo "$@" > requeued')):
        Path(name).write_text(f"#!/bin/sh\n{body}\n")
        Path(name).chmod(0o755)
    environment = {"PATH": f"{Path.cwd()}{os.pathsep}{os.defpath}", "SLURM_JOB_ID": "7"}
    run = subprocess.run(
        [shutil.which("bash"), ROOT / "jobs" / script], env=environment, check=False
    )
    assert run.returncode == (0 if is_requeued else status)
    assert [path.read_text() for path in Path().glob("requeued")] == ["requeue 7\n"] * is_requeued


def test_pictures_give_way_to_the_memory_budget(capsys):
    cli("run", water_fcidump("sto-3g"))
    draw(Path("water.out"), machine.resident_bytes() // 2)
    draw(Path("water.out"), machine.resident_bytes() + 3 * 10**8, points=10_000)
    assert capsys.readouterr().err.count("no room for pictures") == 2
    assert not Path("water.out/convergence.png").exists()
    draw(Path("water.out"), 10**12)
    assert Path("water.out/convergence.png").exists()


def test_a_save_needs_no_new_thread(monkeypatch):
    def refuse(_):
        raise RuntimeError("can't start new thread")

    c, h = np.arange(1e6), Hamiltonian.from_fcidump(water_fcidump("sto-3g"))
    with monkeypatch.context() as patch:
        patch.setattr(threading.Thread, "start", refuse)
        checkpoint.save(Path(), checkpoint.Checkpoint({}, h, Tree({}, {"c": c})), threads=4)
    with checkpoint.opened(Path(checkpoint.NEWEST)) as stored:
        np.testing.assert_array_equal(stored.calculation.array("c"), c)
