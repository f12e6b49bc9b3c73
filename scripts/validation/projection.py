"""Holds the limit of a broken-symmetry run against the full CI, on seeded problems with moments.

Each is run with PT2 and no state named, in randomly rotated orbitals, and is kept from a full CI
of its own. The exit status is 1 if a run is falsely converged, or names the wrong spin.
"""

import argparse
import sys
import warnings
from pathlib import Path

import numpy as np

from cdfci_hpc import solve
from scripts.validation.magnets import magnets

_REFERENCE_ERROR = 1e-5


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seed", type=int, default=2)
    parser.add_argument("--systems", type=int, default=33)
    parser.add_argument("--tolerance", type=float, default=1e-3)
    parser.add_argument("--updates", type=int, default=300_000, help="at which a run is stopped")
    parser.add_argument(
        "--energies", type=Path, help="a file that keeps the full CI's between runs"
    )
    arguments = parser.parse_args()
    ratios, wrong = [], 0
    for magnet in magnets(arguments.seed, arguments.systems, arguments.energies):
        model = magnet.system.localized
        rotation = np.linalg.qr(np.random.default_rng(0).normal(size=(model.norb,) * 2))[0]
        with warnings.catch_warnings(action="ignore"):
            result = solve(
                model.rotated(rotation).hamiltonian(),
                orbitals="broken_symmetry",
                whole_space="never",
                pt2=True,
                tolerance=arguments.tolerance,
                max_iterations=arguments.updates,
            )
        if result.moments is None:
            print("no moments:", magnet.name, flush=True)
            continue
        error, uncertainty = result.limit.energy - magnet.exact, result.limit.uncertainty or np.inf
        ratios.append(max(abs(error) - _REFERENCE_ERROR, 0) / uncertainty)
        is_false = result.status == "converged" and bool(abs(error) > arguments.tolerance)
        is_false |= result.moments.multiplicity not in (None, magnet.multiplicity)
        wrong += is_false
        print(
            f"{'FALSE ' * is_false}{'UNCOVERED ' * bool(ratios[-1] > 1)}{result.status}",
            f"{1e3 * error:+.2f} +- {1e3 * uncertainty:.2f} mHa,",
            f"multiplicity {result.moments.multiplicity} for {magnet.multiplicity}: {magnet.name}",
            flush=True,
        )
    covered = sum(ratio <= 1 for ratio in ratios)
    print(
        f"The uncertainty covers {covered} of {len(ratios)} errors, and",
        f"the median error is {np.median(ratios):.2f} of it. {wrong} results are false.",
    )
    return int(wrong > 0)


if __name__ == "__main__":
    sys.exit(main())
