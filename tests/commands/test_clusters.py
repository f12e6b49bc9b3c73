"""What schedulers, launchers and shared file systems do to a run."""

import errno
import fcntl
import os
import resource
import signal
import subprocess
import sys
import time
from pathlib import Path

import psutil
import pytest
from support.molecules import WATER, mean_field
from support.processes import (
    MPIRUN,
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

from cdfci_hpc import Hamiltonian, InputError, solve
from cdfci_hpc.commands.point import keeper
from cdfci_hpc.store import lock

CORES = len(os.sched_getaffinity(0))
HYDROGEN = "molecule: {atoms: 'H 0 0 0; H 0 0 {r}', basis: 6-31g}\nscan: {r: [0.7, 0.8, 0.9]}\n"
SCRIPT = """
import multiprocessing, os, pathlib
from pyscf import gto, scf
from cdfci_hpc import Hamiltonian, solve
h = Hamiltonian.from_pyscf(scf.RHF(gto.M(atom="Ne", basis="6-31g*", verbose=0)).run())
"""


def python(code):
    run = subprocess.run(
        [sys.executable, "-c", SCRIPT + code],
        capture_output=True,
        text=True,
        timeout=100,
        check=True,
    )
    return run.stdout + run.stderr


@pytest.mark.parametrize(
    "binding",
    [
        {"OMP_PROC_BIND": "true"},
        {"OMP_PLACES": "threads"},
        {"OMP_PLACES": ",".join(f"{{{n}}}" for n in os.sched_getaffinity(0))},
    ],
)
def test_openmp_binding_leaves_the_kernel_all_cores(binding, monkeypatch):
    for name, value in (binding | {"OMP_NUM_THREADS": str(CORES)}).items():
        monkeypatch.setenv(name, value)
    Path("job.yaml").write_text(HYDROGEN)
    assert "warning" not in cli("run", "job.yaml", scan__r=0.7)
    monkeypatch.delenv("OMP_NUM_THREADS")
    output = python(
        "solve(h, tolerance=1e-4)\ntasks = pathlib.Path('/proc/self/task').iterdir()\n"
        "print(len(set().union(*(os.sched_getaffinity(int(task.name)) for task in tasks))))"
    )
    assert output == f"{CORES}\n"


def test_too_few_cores_are_told(monkeypatch):
    dump = water_fcidump("sto-3g")
    assert f"{CORES + 1} threads get only {CORES} core" in cli(
        "run", dump, resources__threads=CORES + 1
    )
    monkeypatch.setenv("OMP_PLACES", f"{{{min(os.sched_getaffinity(0))}}}")
    assert "2 threads get only 1 core" in python("solve(h, threads=2, tolerance=1e-2)")


def test_a_forked_child_solves_after_its_parent():
    output = python(
        "def energy(_): return solve(h, tolerance=1e-4).energy\n"
        "first = energy(0)\n"
        "with multiprocessing.get_context('fork').Pool(1) as pool:\n"
        "    print(pool.map(energy, [0]) == [first], energy(0) == first)"
    )
    assert output == "True True\n"


def test_the_shell_of_an_interactive_step_is_alone(monkeypatch):
    step = {"SLURM_PROCID": "0", "SLURM_STEP_NUM_TASKS": "8", "SLURM_PTY_PORT": "4000"}
    for name, value in step.items():
        monkeypatch.setenv(name, value)
    dump = water_fcidump("sto-3g")
    cli("run", dump)
    cli("run", dump, "--fresh", ranks=2)
    assert result("water.out")["run"]["ranks"] == 2
    with subprocess.Popen(["sleep", "60"], stdin=subprocess.DEVNULL) as task:  # of a further srun
        monkeypatch.setenv("SLURM_TASK_PID", str(task.pid))
        output = cli("run", dump, status=2)
        task.kill()
    assert "each believes that it is alone" in output


@pytest.mark.skipif("CDFCI_TEST_MPIRUN" in os.environ, reason="needs MPICH's option")
def test_a_killed_rank_ends_a_scan_that_its_launcher_leaves_running():
    Path("b.fcidump").write_bytes(Path(water_fcidump("cc-pvdz", "a.fcidump")).read_bytes())
    Path("job.yaml").write_text("fcidump: [a.fcidump, b.fcidump]\nsolver: {tolerance: 1e-9}")
    # The wrapper hides the rank's end from the launcher, until all have ended.
    wrapper = [
        "sh",
        "-c",
        '"$@"; touch ended.$PMI_RANK; until [ -e ended.0 -a -e ended.1 ]; do sleep 0.1; done',
        "sh",
    ]
    process = subprocess.Popen(
        [*MPIRUN, "-disable-auto-cleanup", "-n", "2", *wrapper, *command("curve", "job.yaml")],
        stdout=subprocess.PIPE,
        stderr=subprocess.STDOUT,
        text=True,
    )
    wait_for(lambda: all(has_grown(f"job.out/fcidump={n}.fcidump", 5000) for n in "ab"))
    family = psutil.Process(process.pid).children(recursive=True)
    next(
        p for p in family if p.name().startswith("python") and p.environ()["PMI_RANK"] == "1"
    ).kill()
    assert "rank 1 has died" in process.communicate(timeout=60)[0]
    assert len(list(Path("job.out").glob("*/checkpoint.h5"))) == 1


def test_an_mpi_without_threads_still_runs_a_scan(monkeypatch):
    monkeypatch.setenv("MPI4PY_RC_THREAD_LEVEL", "funneled")
    Path("job.yaml").write_text(HYDROGEN)
    assert "the first rank will not compute" in cli("curve", "job.yaml", ranks=2)
    assert [row["status"] for row in table("job.out/curve.csv")] == ["converged"] * 3


def test_a_run_saves_before_slurm_s_limit_with_no_signal(monkeypatch):
    dump = water_fcidump("cc-pvdz")
    monkeypatch.setenv("SLURM_JOB_END_TIME", str(int(time.time() + 8)))
    cli("run", dump, solver__tolerance=1e-9, status=75)
    assert result("water.out")["status"] == "interrupted"


@pytest.mark.slow
def test_a_limit_on_the_address_space_ends_in_a_save():
    dump = water_fcidump("cc-pvdz")
    process = start("run", dump, solver__tolerance=1e-9, resources__threads=2)
    wait_for(lambda: has_grown("water.out", 50_000))
    limit = psutil.Process(process.pid).memory_info().vms + 30_000_000
    resource.prlimit(process.pid, resource.RLIMIT_AS, (limit, limit))
    finish(process)
    assert result("water.out")["status"] == "memory_limit"
    assert "result agree" in cli("verify", "water.out")


def test_a_run_that_ends_at_max_time_draws_its_pictures():
    Path("job.yaml").write_text(f"fcidump: {water_fcidump('cc-pvdz')}")
    cli("run", "job.yaml", solver__max_time="4 s", solver__tolerance=1e-9)
    assert (result("job.out")["status"], Path("job.out/convergence.png").exists()) == (
        "stopped",
        True,
    )


def test_a_lock_holds_where_flock_is_local_to_a_node(monkeypatch):
    process = start("run", water_fcidump("cc-pvdz"), solver__tolerance=1e-9)
    wait_for(lambda: has_grown("water.out", 0))
    monkeypatch.setattr(fcntl, "flock", lambda *_: None)
    assert lock.is_locked(Path("water.out"))
    with (
        pytest.raises(InputError, match=f"process {process.pid} on"),
        lock.locked(Path("water.out")),
    ):
        pass
    process.send_signal(signal.SIGKILL)
    process.communicate()
    assert not lock.is_locked(Path("water.out"))


def test_the_heartbeat_stands_in_for_locks(monkeypatch):
    def refuse(*_):
        raise OSError(errno.ENOLCK, "No locks available")

    folder, here = Path("out"), os.uname()
    monkeypatch.setattr(lock, "BEAT_SECONDS", 0.1)
    monkeypatch.setattr(fcntl, "fcntl", refuse)
    with lock.locked(folder):
        monkeypatch.setattr(os, "uname", lambda: os.uname_result((here[0], "login", *here[2:])))
        assert lock.is_locked(folder)
        with pytest.raises(InputError, match="in use"), lock.locked(folder):
            pass
    assert not lock.is_locked(folder)
    Path("out/.heartbeat").write_text("process 1 on a-dead-node\n")
    with lock.locked(folder):
        assert "login" in Path("out/.heartbeat").read_text()


def test_under_mpirun_the_others_save_before_a_dead_rank_ends_the_scan():
    Path("b.fcidump").write_bytes(Path(water_fcidump("cc-pvdz", "a.fcidump")).read_bytes())
    Path("job.yaml").write_text("fcidump: [a.fcidump, b.fcidump]\nsolver: {tolerance: 1e-9}")
    process = start("curve", "job.yaml", ranks=2)
    wait_for(lambda: all(has_grown(f"job.out/fcidump={n}.fcidump", 5000) for n in "ab"))
    os.kill(int(Path("job.out/fcidump=a.fcidump/.heartbeat").read_text().split()[1]), 9)
    assert "has died" in process.communicate(timeout=60)[0] and process.returncode
    assert result("job.out/fcidump=b.fcidump")["status"] == "interrupted"


def test_a_budget_above_the_allocation_is_lowered(monkeypatch):
    monkeypatch.setenv("SLURM_MEM_PER_NODE", "500")
    said = cli("run", water_fcidump("sto-3g"), resources__memory="8GB")
    assert "comes to 8 GB, but the job has 0.524 GB" in said
    assert result("water.out")["run"]["memory"] < 500 << 20


def test_too_little_memory_lowers_the_number_of_threads():
    cli("run", water_fcidump("6-31g"), resources__memory="150MB", resources__threads=128)
    found = result("water.out")
    assert found["status"] == "converged" and 1 < found["run"]["threads"] < 20


@pytest.mark.parametrize("mebibytes", [240, 320])
def test_a_small_run_ends_well_under_a_limit_on_the_address_space(mebibytes):
    Path("job.yaml").write_text(f"fcidump: {water_fcidump('sto-3g')}\nresources: {{threads: 1}}")
    run = subprocess.run(
        command("run", "job.yaml"),
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_AS, (mebibytes << 20,) * 2),
        capture_output=True,
        text=True,
    )
    assert run.returncode == 0, run.stderr
    assert "ulimit -v or -d has no room for pictures" in run.stderr


def test_a_young_run_saves_sooner_than_the_job_says(monkeypatch):
    monkeypatch.setattr(keeper, "_FIRST_SAVE", 0.0)
    steps, write = [], keeper.Keeper._write

    def noted(self):
        steps.append(self.calculation.standing.updates)
        return write(self)

    monkeypatch.setattr(keeper.Keeper, "_write", noted)
    found = solve(Hamiltonian.from_pyscf(mean_field(WATER, "6-31g")), output="o")
    assert steps[0] < steps[-1] == found.iterations
