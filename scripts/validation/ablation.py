"""Shows which runs depend on a tunable, by solving them again with another value of it.

    python -m scripts.validation.ablation Growth.STRETCH=1 SelectedError.MIXING=0

The runs are the campaign's, with and without the switch to full CI, and any named systems. A
tunable that changes none of them when it is given a value that disables it has no use there.
"""

import argparse
import ast
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any
from unittest import mock

from cdfci_hpc import Hamiltonian, solve
from cdfci_hpc.solver import tuning
from scripts.systems import SYSTEMS, integrals
from scripts.tables import heading, row
from scripts.validation import campaign

Run = tuple[str, Hamiltonian, dict[str, Any]]


def _change(text: str) -> Any:
    name, _, value = text.partition("=")
    group, _, key = name.partition(".")
    if not hasattr(getattr(tuning, group, None), key):
        raise argparse.ArgumentTypeError(f"solver/tuning.py has no {name}")
    try:
        return text, mock.patch.object(getattr(tuning, group), key, ast.literal_eval(value))
    except SyntaxError:
        raise argparse.ArgumentTypeError(f"{name} needs a value, as in {name}=1") from None


def _runs(arguments: argparse.Namespace) -> Iterator[Run]:
    for trial in campaign.trials("small", arguments.seed, arguments.drawn, [6, 7, 8], {}):
        for switch in ("auto", "never"):
            options = trial.options | {"whole_space": switch}
            yield f"{trial.name}, {switch}", trial.model.hamiltonian(), options
    for name in arguments.systems:
        h = Hamiltonian.from_fcidump(integrals(name, arguments.work.resolve()))
        for pt2 in (False, True):
            yield name + ", PT2" * pt2, h, {"tolerance": arguments.tolerance, "pt2": pt2}


def _outcome(run: Run, updates: int) -> tuple[Any, ...]:
    """No clock limits it, so it repeats bit for bit."""
    with warnings.catch_warnings(action="ignore"):
        result = solve(run[1], max_iterations=updates, **run[2])
    return result.status, result.energies, result.limit, result.iterations, result.warnings


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("changes", nargs="+", type=_change, metavar="GROUP.NAME=VALUE")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--drawn", type=int, default=6, help="systems of the campaign")
    parser.add_argument("--systems", nargs="+", choices=SYSTEMS, default=[])
    parser.add_argument("--tolerance", type=float, default=1e-3, help="for those")
    parser.add_argument("--steps", type=int, default=2_000_000, help="for each run")
    parser.add_argument("--work", type=Path, default=Path("benchmark.out"))
    arguments = parser.parse_args()
    arguments.work.mkdir(parents=True, exist_ok=True)
    usual = [(run, _outcome(run, arguments.steps)) for run in _runs(arguments)]
    heading("tunable", f"runs that change, of {len(usual)}", "the first")
    for text, change in arguments.changes:
        with change:
            changed = [run[0] for run, found in usual if _outcome(run, arguments.steps) != found]
        row(text, len(changed), changed[0] if changed else "")


if __name__ == "__main__":
    main()
