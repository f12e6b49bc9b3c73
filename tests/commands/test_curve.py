import os
import pty
import signal
import subprocess
import time
from pathlib import Path

import numpy as np
import psutil
import pytest
from support import dialects
from support.molecules import ROOT
from support.processes import (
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
from support.twins import random_model

from cdfci_hpc.report.spectroscopy import fit_constants


def random_scan(count):
    models = [random_model(seed, 5, (2, 2)) for seed in range(count)]
    for number, model in enumerate(models):
        Path(f"{number}.dump").write_text(dialects.plain(model))
    Path("job.yaml").write_text(
        f"fcidump: '{{n}}.dump'\nscan: {{n: {{start: 0, stop: {count - 1}, step: 1}}}}\n"
    )
    return [model.energies()[0] for model in models]


def column(name, folder="job.out"):
    return [row[name] for row in table(f"{folder}/curve.csv")]


@pytest.mark.parametrize(("ranks", "group"), [(None, 1), (1, 1), (3, 1), (6, 1), (5, 2)])
def test_any_number_of_ranks(ranks, group):
    expected = random_scan(4)
    output = cli("curve", "job.yaml", ranks=ranks, resources__ranks_per_point=group)
    np.testing.assert_allclose([float(energy) for energy in column("energy")], expected, atol=1e-9)
    assert output.count("4 points: 4 converged") == 1
    assert "\x1b" not in output
    assert max(result(f"job.out/n={n}.0")["run"]["ranks"] for n in range(4)) == group


@pytest.mark.slow
def test_failed_and_added_points_are_the_only_ones_computed_again():
    random_scan(4)
    good = Path("1.dump").read_text()
    Path("1.dump").write_text(good[:500])
    output = cli("curve", "job.yaml", ranks=2, scan__n="[0, 1, 2]", status=1)
    assert output.count("cut short") == 1
    assert column("status") == ["converged", "failed", "converged"]
    assert "cut short" in cli("status", "job.out")
    Path("1.dump").write_text(good)
    output = cli("curve", "job.yaml", scan__n="[1, 2, 3]")
    assert ["n=1.0  conv" in output, "n=2.0  conv" in output, "n=3.0  conv" in output] == [
        True,
        False,
        True,
    ]
    assert column("status") == ["converged"] * 4
    assert cli("verify", "job.out").count("agree") == 4
    assert "state.count was 1" in cli("curve", "job.yaml", scan__n=3, state__count=2, status=2)
    cli("curve", "job.yaml", "--fresh", scan__n=3, state__count=2)
    assert (len(column("energy_2")), len(column("energy", "job.out/earlier-1"))) == (1, 4)


def test_the_small_curve_from_an_installed_copy():
    cli("example", "n2_small")
    curve = [*command(ranks=2)[:-1], "cdfci_hpc.curve", "n2_small.yaml"]
    output = subprocess.run(curve, capture_output=True, text=True, check=True).stdout
    assert "10 converged" in output
    assert "r=0.95" not in "".join(output.splitlines()[:4])  # the stretched points go first
    assert "r_e             2.14" in output
    Path("table.csv").write_text("r;E\n1.1;-109.1033\n")
    cli("plot", "n2_small.out", "--reference", "table.csv")
    assert Path("n2_small.out/curve.png").read_bytes().startswith(b"\x89PNG")
    for arguments in (["analyze"], ["export", "state.txt"], ["fcidump", "FCIDUMP"]):
        refusal = cli(arguments[0], "n2_small.out", *arguments[1:], status=2)
        assert "give the folder of one point" in refusal


def test_three_points_give_constants_without_an_uncertainty():
    Path("job.yaml").write_text(
        "molecule: {atoms: 'H 0 0 0; H 0 0 {r}', basis: sto-3g}\nscan: {r: [0.6, 0.75, 0.9]}\n"
    )
    output = cli("curve", "job.yaml")
    assert "+- ? bohr" in output and "add some near r_e" in output and "inf" not in output


def test_an_angle_scan_warns_when_the_state_changes():
    Path("job.yaml").write_text(
        "molecule:\n  atoms: C; H 1 1.1; H 1 1.1 2 {a}\n  basis: sto-3g\nscan: {a: [70, 135]}\n"
    )
    assert "irrep from A1 to B1; multiplicity from 1 to 3" in cli("curve", "job.yaml")


def test_users_text_stays_text():
    random_scan(1)
    name = "=$x^$,[red].dump"
    Path("0.dump").rename(name)
    Path("job.yaml").write_text(f"fcidump: ['{name}']")
    assert "warning" not in cli("curve", "job.yaml")
    assert column("fcidump") == ["'" + name]
    assert Path("job.out/curve.png").exists()


def test_a_busy_first_rank_delays_no_one_and_inherits_the_cores():
    random_scan(3)
    Path("job.yaml").write_text(
        f"fcidump: [0.dump, 1.dump, 2.dump, {water_fcidump('cc-pvdz')}]\nsolver: {{method: greedy}}"
    )
    process = start("curve", "job.yaml", ranks=3)
    wait_for(
        lambda: (
            has_grown("job.out/fcidump=water.fcidump", 3000)
            and column("status").count("converged") == 3
        )
    )
    assert "3 of 4 points done, 1 running; time left" in cli("status", "job.out")

    ranks = [
        child
        for child in psutil.Process(process.pid).children(recursive=True)
        if "curve" in child.cmdline() and not child.children()  # which a rank's guard has
    ]
    before = [sum(rank.cpu_times()[:2]) for rank in ranks]
    time.sleep(2)
    idle_one, idle_two, busy = sorted(
        sum(rank.cpu_times()[:2]) - used for rank, used in zip(ranks, before, strict=True)
    )
    assert idle_one + idle_two < busy / 3

    ranks[-1].send_signal(signal.SIGTERM)
    finish(process, 75)
    slow, quick = (result(f"job.out/fcidump={name}")["run"] for name in ("water.fcidump", "2.dump"))
    assert column("status")[-1] == "interrupted"
    assert slow["threads"] == len(os.sched_getaffinity(0))
    assert slow["memory"] > 1.4 * min(
        quick["memory"], result("job.out/fcidump=0.dump")["run"]["memory"]
    )


@pytest.mark.parametrize("name", ["run", "curve"])
def test_an_error_is_printed_once(name):
    Path("job.yaml").write_text("fcidump: F\nsolvr: {}\n")
    assert cli(name, "job.yaml", ranks=3, status=2).count("line 2: solvr: unknown key") == 1


@pytest.mark.parametrize("launcher", ["MV2", "OMPI"])
def test_a_launcher_of_another_mpi_is_explained(monkeypatch, launcher):
    monkeypatch.setenv(f"{launcher}_COMM_WORLD_RANK", "0")
    monkeypatch.setenv(f"{launcher}_COMM_WORLD_SIZE", "4")
    assert "each believes that it is alone" in cli("curve", ROOT / "jobs/n2_small.yaml", status=2)
    assert not Path("n2_small.out").exists()


@pytest.mark.parametrize("ranks", [None, 2])
def test_a_terminal_gets_a_live_table(ranks):
    screen, terminal = pty.openpty()
    arguments = command("curve", ROOT / "jobs/n2_small.yaml", ranks=ranks, scan__r="[1.9, 1.6]")
    process = subprocess.Popen(
        arguments, stdout=terminal, env=os.environ | {"TERM": "xterm", "COLUMNS": "120"}
    )
    os.close(terminal)
    shown = b""
    with pytest.raises(OSError, match="Input/output"):
        while True:
            shown += os.read(screen, 4096)
    assert process.wait() == 0
    assert all(text in shown for text in (b"limit / Ha", b"of 2 points done", b"\x1b["))


@pytest.mark.parametrize("noise", [0, 2e-5])
def test_the_constants_of_a_morse_curve_and_their_uncertainties(noise):
    r, rng = np.arange(1.6, 4.5, 0.1), np.random.default_rng(0)
    morse = 0.36 * (1 - np.exp(-1.42 * (r - 2.074))) ** 2
    exact = [2.074, 1.42 * np.sqrt(0.72 / (7 * 1822.888)) * 219474.63, morse[-1]]
    misses = []
    for _ in range(40 if noise else 1):
        energies = [(energy + noise * rng.normal(), noise) for energy in morse]
        fit = fit_constants(list(r), energies, 7.0)
        found = zip((fit.r_e, fit.omega_e, fit.depth), exact, strict=True)
        misses.append(
            [(constant.value - value) / constant.uncertainty for constant, value in found]
        )
        assert fit.r_e.uncertainty < 5e-4
        assert fit.omega_e.uncertainty < 10
    spread = np.sqrt(np.mean(np.square(misses), axis=0))
    assert (spread < 1.3).all()
    assert not noise or (spread > 0.3).all()
    assert fit_constants(list(r[8:]), energies[8:], 7.0) is None
