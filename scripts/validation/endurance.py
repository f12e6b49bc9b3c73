"""Long checks with real processes: SIGKILLs, short allocations, and drift over many steps."""

import argparse
import contextlib
import dataclasses
import json
import random
import subprocess
import sys
import tempfile
import time
from collections import Counter
from collections.abc import Callable, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import psutil

from cdfci_hpc import Hamiltonian, machine
from cdfci_hpc.api import settings_from
from cdfci_hpc.runtime.runtime import runtime_for
from cdfci_hpc.store import calculations, checkpoint
from cdfci_hpc.store.results import VERIFICATION
from scripts.measure import PINNED, Measured, cdfci_hpc, measure
from scripts.systems import integrals

_DRIFT_STEPS = 10**7


def _result(folder: Path) -> dict[str, Any]:
    return dict(json.loads((folder / "result.json").read_text()))


def _command(arguments: Sequence[str | Path], settings: Sequence[str] = ()) -> list[str]:
    options = [word for setting in settings for word in ("--set", setting)]
    return [sys.executable, "-m", "cdfci_hpc", *map(str, arguments), *options]


def _task_in_flight(folder: Path) -> str | None:
    """The stored name of the one that the newest checkpoint holds part way."""
    if not (folder / checkpoint.NEWEST).exists():
        return None
    with checkpoint.opened(folder / checkpoint.NEWEST) as stored:
        parts = [stored.calculation]
        for part in parts:
            parts += part.parts.values()
            if "due" in part.arrays and part.metadata["fraction"] and part.array("due").any():
                return str(part.metadata["name"]) + " for orbitals" * (
                    "orbital_choice" in parts[0].parts
                )
    return None


def _kill_once(
    command: list[str], watched: Path, rng: random.Random, ranks: int = 1
) -> bool | None:
    """Soon after a save or two. Whether that was inside the next save, or None if the run ended.

    Of several ranks only one is killed, and the others must end by themselves.
    """

    def scratches() -> list[Path]:
        return list(watched.parent.glob(f".{watched.name}*.part"))

    for left_over in scratches():
        left_over.unlink()
    launcher = ["mpirun", "-n", str(ranks)] * (ranks > 1)
    process = psutil.Popen(
        [*launcher, *command], stdout=subprocess.DEVNULL, stderr=subprocess.PIPE, text=True
    )

    def wait_while(condition: Callable[[], object]) -> None:
        while process.poll() is None and condition():
            time.sleep(0.0005)

    for _ in range(rng.randint(1, 2)):
        wait_while(lambda: not scratches())
        wait_while(scratches)
    with contextlib.suppress(psutil.NoSuchProcess, IndexError):
        family = [process, *process.children(recursive=True)]
        victim = rng.choice([member for member in family if not member.children()])
        if ranks > 1 or rng.random() < 0.5:
            wait_while(lambda: not scratches())
        time.sleep(rng.uniform(0, 0.005 * ranks**2))
        victim.kill()
    complaints = process.communicate(timeout=60)[1]
    if "Traceback" in complaints or "damaged" in complaints or (complaints and ranks == 1):
        raise SystemExit(complaints)
    return None if process.returncode == 0 else bool(scratches())


def ranks(work: Path, tolerance: float) -> None:
    """Kills one rank during a save, again and again, and each time resumes on other ranks."""
    fcidump, rng, found, in_saves = integrals("cr2", work), random.Random(0), Counter[str](), 0
    settings = [
        *PINNED,
        "orbitals=natural",
        f"solver.tolerance={tolerance}",
        "solver.pt2=true",
        "resources.threads=1",
    ]
    calm, folder = work / "calm", work / "killed"
    cdfci_hpc(["run", fcidump, "--output", calm], settings)
    command = _command(["run", fcidump, "--output", folder], [*settings, "checkpoint.every=0.5"])
    while (
        in_save := _kill_once(command, folder / checkpoint.NEWEST, rng, rng.randint(2, 4))
    ) is not None:
        found[_task_in_flight(folder) or "between tasks"] += 1
        in_saves += in_save
    cdfci_hpc(["verify", folder], launcher=["mpirun", "-n", "3"])
    ours, theirs = (_result(each)["pt2"]["total"] for each in (folder, calm))
    print(f"{found.total()} kills, {in_saves} in a save; verified, and off by {ours - theirs:.0e}")
    print(", ".join(f"{name}: {count}" for name, count in found.most_common()))
    if abs(ours - theirs) > 1e-9:
        raise SystemExit("that is another energy")


def _kill_in(name: str, work: Path, system: str, goal: str) -> bool:
    """For a task that is long only for a large c, so the run is left alone until then."""
    fcidump, folder, calm = integrals(system, work), work / name, work / f"{name}-calm"
    settings = [*PINNED, goal]
    command = _command(["run", fcidump, "--output", folder], [*settings, "checkpoint.every=0.01"])
    process, is_inside = subprocess.Popen(command, stdout=subprocess.DEVNULL), False
    while process.poll() is None and not (is_inside := _task_in_flight(folder) == name):
        time.sleep(0.01)
    process.kill()
    process.wait()
    for output in (folder, calm):
        cdfci_hpc(["run", fcidump, "--output", output], settings)
    for key in ("energy", "spin_square"):
        if abs(_result(folder)[key] - _result(calm)[key]) > 1e-9:
            raise SystemExit(f"after a kill in the {name}, {key} is not the undisturbed one")
    return is_inside


def kills(work: Path, tolerance: float) -> None:
    """Kills a run until it ends, and then its `verify`."""
    fcidump, rng, found, in_saves = integrals("cr2", work), random.Random(0), Counter[str](), 0
    state = ["state.irrep=1", "state.multiplicity=1", "orbitals=natural", "checkpoint.every=0.01"]
    closing = ["solver.max_iterations=70000", "solver.pt2=true", "solver.density_matrices=true"]
    for number, goal in enumerate(([f"solver.tolerance={tolerance}"], closing)):
        settings = [*state, *goal]
        calm, folder = work / f"calm-{number}", work / f"killed-{number}"
        cdfci_hpc(["run", fcidump, "--output", calm], [*settings, "checkpoint.every=1h"])
        command = _command(["run", fcidump, "--output", folder], settings)
        while (in_save := _kill_once(command, folder / checkpoint.NEWEST, rng)) is not None:
            found[_task_in_flight(folder) or "between tasks"] += 1
            in_saves += in_save
        for _ in range(2):
            _kill_once(_command(["verify", folder]), folder / VERIFICATION, rng)
            found["verification"] += (folder / VERIFICATION).exists()
        cdfci_hpc(["verify", folder])
        if abs(difference := _result(folder)["energy"] - _result(calm)["energy"]) > 1e-9:
            raise SystemExit(f"the energy is {difference:.1e} from the undisturbed one")
    found["spin"] += _kill_in("spin", work, "n2", "solver.tolerance=5e-4")
    found["trim"] += _kill_in("trim", work, "cr2", "solver.target_energy=-2086.41")
    print(f"{found.total()} kills, {in_saves} in a save; verified, with the undisturbed energies")
    print(", ".join(f"{name}: {count}" for name, count in found.most_common()))
    if missed := {
        "survey",
        "growth",
        "step",
        "PT2",
        "spin",
        "trim",
        "density matrices",
        "verification",
    } - set(+found):
        raise SystemExit(f"no kill fell inside {', '.join(missed)}; lower --tolerance")


def allocations(work: Path, job: Path, settings: list[str], parts: int, is_warned: bool) -> None:
    """A job in one go, and in allocations that end by `max_time` or by a signal."""
    whole, folder = cdfci_hpc(["run", job, "--output", work / "whole"], settings), work / "cut"
    print(whole.output[whole.output.find("Status") :], flush=True)
    length, runs = whole.seconds / parts, list[Measured]()
    while not runs or _result(folder)["cut_short"]:
        limit = [] if is_warned else [f"solver.max_time={length}"]
        timer = ["timeout", "--signal=USR1", str(length)] if is_warned else []
        runs.append(
            measure([*timer, *_command(["run", job, "--output", folder], settings + limit)])
        )
        if not _result(folder)["run"]["gained"]:
            raise SystemExit(runs[-1].output)
    seconds = [run.seconds for run in runs]
    difference = _result(folder)["energy"] - _result(work / "whole")["energy"]
    print(
        f"{whole.seconds:.0f} s in one go. {len(runs)} allocations of {length:.1f} s, the longest "
        f"{max(seconds):.1f} s, take {sum(seconds) / whole.seconds:.2f} times that, and end "
        f"{difference:.1e} Ha from it"
    )
    _rates(folder)


def _rates(folder: Path) -> None:
    with checkpoint.opened(folder / checkpoint.NEWEST, threads=machine.default_threads()) as stored:
        settings = settings_from({"multiplicity": 1})
        began, runtime, size = (
            time.monotonic(),
            runtime_for(settings.resources),
            (folder / checkpoint.NEWEST).stat().st_size,
        )
        calculation = calculations.restored(
            stored.hamiltonian, settings, runtime, stored.calculation
        )
    restored = time.monotonic()
    checkpoint.save(
        folder,
        dataclasses.replace(stored, calculation=calculations.stored(calculation)),
        runtime.budget.threads,
    )
    print(
        f"{size / 1e6:.0f} MB are restored, index and all, "
        f"at {size / 1e6 / (restored - began):.0f} MB/s, "
        f"and saved, sync and all, at {size / 1e6 / (time.monotonic() - restored):.0f} MB/s"
    )


def drift(work: Path) -> None:
    """A Hubbard ring takes many cheap steps. The core energy gives it the size of Cr2's."""
    sites = np.arange(12)
    h1e, eri = np.zeros((12, 12)), np.zeros((12,) * 4)
    h1e[sites, sites - 1] = h1e[sites - 1, sites] = -1
    eri[sites, sites, sites, sites] = 8
    Hamiltonian.from_arrays(h1e, eri, 12, -2000.0).to_fcidump(work / "ring.fcidump")
    for method in ("sweep", "greedy"):
        settings = [
            f"solver.method={method}",
            "solver.tolerance=1e-20",
            f"solver.max_iterations={_DRIFT_STEPS}",
            "state.multiplicity=1",
        ]
        cdfci_hpc(["run", work / "ring.fcidump", "--output", work / method], settings)
        steps = _result(work / method)["iterations"]
        print(f"{method}, {steps:,} steps: {cdfci_hpc(['verify', work / method]).output}", end="")
        if steps < _DRIFT_STEPS:
            raise SystemExit("the run ended too soon to show anything")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("check", choices=("kills", "ranks", "allocations", "drift"))
    parser.add_argument("--tolerance", type=float, help="which sets the length of the runs")
    parser.add_argument("--parts", type=int, default=6, help="an allocation is the run over this")
    parser.add_argument("--signal", action="store_true", help="ends allocations, and not max_time")
    parser.add_argument("--job", type=Path, help="for allocations, in place of N2's FCIDUMP")
    parser.add_argument("--set", action="append", default=[], metavar="KEY=VALUE")
    arguments = parser.parse_args()
    with tempfile.TemporaryDirectory() as work:
        if arguments.check == "kills":
            kills(Path(work), arguments.tolerance or 3e-2)
        elif arguments.check == "ranks":
            ranks(Path(work), arguments.tolerance or 5e-3)
        elif arguments.check == "allocations":
            job, settings = arguments.job, arguments.set
            if job is None:
                job = integrals("n2", Path(work))
                settings += [*PINNED, f"solver.tolerance={arguments.tolerance or 2e-4}"]
            allocations(Path(work), job, settings, arguments.parts, arguments.signal)
        else:
            drift(Path(work))


if __name__ == "__main__":
    main()
