"""Input for Dice and for the authors' CDFCI, and the energies in their output."""

import json
import re
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from pathlib import Path

from scripts.measure import TIME_LIMIT, Measured, measure

_HUGE_PAGES = {"GLIBC_TUNABLES": "glibc.malloc.hugetlb=1"}


@dataclass(frozen=True)
class Peers:
    cores: int
    dice: Path | None
    dice_launcher: Sequence[str]
    cdfci: Path | None
    xcdfci: Path | None
    block2: Path | None = None
    trimci: Path | None = None
    sbd: Path | None = None
    """Each is a Python that has it."""
    fe2s2: Path | None = None
    fe4s4: Path | None = None
    impurity: Path | None = None
    femoco: Path | None = None


def _folder(fcidump: Path) -> Path:
    folder = fcidump.with_name("peer")
    folder.mkdir(exist_ok=True)
    return folder


def run_dice(
    peers: Peers,
    fcidump: Path,
    schedule: Sequence[float],
    extra: Sequence[str] = ("nPTiter 0",),
    starts: Sequence[Sequence[int]] = (),
    time_limit: float = TIME_LIMIT,
) -> Measured:
    """With spin-flip symmetry for one state, huge pages, no files, and a loose Davidson."""
    assert peers.dice is not None
    with fcidump.open() as file:
        electrons = int(re.findall(r"NELEC=\s*(\d+)", file.readline())[0])
    lines = [
        f"nocc {electrons}",
        *(" ".join(map(str, start)) for start in starts or [range(electrons)]),
        "end",
    ]
    lines += ["schedule", *(f"{n} {epsilon}" for n, epsilon in enumerate(schedule)), "end"]
    lines += [f"maxiter {len(schedule)}", f"orbitals ../{fcidump.name}", "noio", "dE 1e-10"]
    lines += [f"nroots {len(starts)}" if starts else "Treversal 1"]
    lines += ["davidsonTol 3e-3", "davidsonTolLoose 3e-3", *extra]
    (_folder(fcidump) / "input.dat").write_text("\n".join(lines) + "\n")
    command: list[str | Path] = [*peers.dice_launcher, "-n", str(peers.cores), peers.dice]
    return measure(
        command, _folder(fcidump), _HUGE_PAGES | {"OMP_NUM_THREADS": "1"}, time_limit=time_limit
    )


def dice_iterations(output: str) -> list[tuple[int, float, float]]:
    """Root, energy and seconds of each variational iteration."""
    rows = re.findall(
        r"(?m)^\s+\d+\s+(\d+)\s+\d\.\d+e-\d+\s+\d+\s+(-\d+\.\d+)\s+\d+\s+([\d.]+)\s*$", output
    )
    return [(int(root), float(energy), float(seconds)) for root, energy, seconds in rows]


def dice_determinants(output: str) -> int:
    """In the last iteration. Dice counts a spin-flipped pair once, so this is twice its figure."""
    return 2 * int(re.findall(r"(?m)^\s+\d+\s+\d+\s+\d\.\d+e-\d+\s+(\d+)\s+-\d", output)[-1])


def dice_total(output: str) -> float | None:
    """The last running estimate of the energy with PT2."""
    rows = re.findall(r"(?m)^\s+\d+\s+-\d+\.\d+\s+\d+\s+(-\d+\.\d+)\s+\S+\s+[\d.]+\s*$", output)
    totals = re.findall(r"PTEnergy:\s+(-\d+\.\d+)", output) or rows
    return float(totals[-1]) if totals else None


def run_authors(
    executable: Path,
    fcidump: Path,
    steps: int,
    states: int,
    threads: int,
    is_done: Callable[[str], bool],
    time_limit: float = TIME_LIMIT,
) -> Measured:
    """Without compression, which is fastest while the table fits."""
    kind = "cdfci" if states == 1 else "xcdfci"
    solver = {
        "num_iterations": steps,
        "report_interval": 1000,
        "z_threshold": 0,
        "z_threshold_search": False,
    }
    job = {
        "hamiltonian": {
            "type": "molecule",
            "molecule": {"fcidump_path": f"../{fcidump.name}", "threshold": 0.0},
        },
        "solver": {"type": kind, kind: solver},
        "max_memory": 4 if states == 1 else 8,
        "num_states": states,
    }
    (_folder(fcidump) / "input.json").write_text(json.dumps(job))
    environment = _HUGE_PAGES | {"OMP_NUM_THREADS": str(threads)}
    return measure(
        ["stdbuf", "-oL", executable, "input.json"],
        _folder(fcidump),
        environment,
        is_done,
        time_limit,
    )


def authors_trace(output: str, states: int) -> list[tuple[int, float, list[float]]]:
    """Steps, seconds and energies of each report."""
    more = r"\n\s+(-\d+\.\d+)" * (states - 1)
    rows = re.findall(rf"(?m)^(\d+)\s+(-\d+\.\d+)(?:\s+\S+){{4}}\s+([\d.]+){more}", output)
    return [(int(row[0]), float(row[2]), [float(e) for e in (row[1], *row[3:])]) for row in rows]
