"""The work that a folder already holds: whether it suits a request, and moving it aside."""

import json
from pathlib import Path
from typing import Any

from cdfci_hpc.errors import InputError
from cdfci_hpc.solver.error_estimate import Correlation
from cdfci_hpc.store import checkpoint, history, migration, scan, scan_tables
from cdfci_hpc.store.files import is_there, unused_name
from cdfci_hpc.store.results import (
    CASSCF,
    DENSITIES,
    NEVPT2_PASSES,
    REQUEST,
    RESULT,
    VERIFICATION,
    read_request,
    read_result,
)

_OUR_FILES = (
    REQUEST,
    RESULT,
    DENSITIES,
    VERIFICATION,
    CASSCF,
    NEVPT2_PASSES,
    "checkpoint*.h5",
    history.NAME,
    scan.INDEX,
    scan_tables.CURVE,
    scan_tables.SUMS,
    "sums.p[nd][gf]",
    "curve.p[nd][gf]",
    "convergence.p[nd][gf]",
    "extrapolation.p[nd][gf]",
    "spectrum.p[nd][gf]",
    "*=*/" + REQUEST,
)


def check_same_problem(folder: Path, stored: dict[str, Any], wanted: dict[str, Any]) -> None:
    def shown(value: Any) -> str:
        return json.dumps(value)[:70]

    changes = []
    for key in dict.fromkeys([*stored, *wanted]):
        old, new = stored.get(key), wanted.get(key)
        if key == "molecule.atoms" and old and new and len(old) == len(new):
            old, new = next(
                (pair for pair in zip(old, new, strict=True) if pair[0] != pair[1]), (old, new)
            )
            key += " (in bohr)"
        if old != new and migration.UNRECORDED not in (old, new):
            was = f"{key} was {shown(old)} and is now {shown(new)}"
            changes.append("the hamiltonian has other integrals" if key == "hamiltonian" else was)
    if changes:
        raise InputError(
            f"{folder} holds a different calculation: {'; '.join(changes[:3])}. "
            "Give another --output, or --fresh to move the old work aside"
        )


def _may_be_false(result: dict[str, Any]) -> bool:
    """Formats 1 and 2 had no independent run, and no race between the spins of a whole space."""
    leading = (state["leading_determinants"][:1] for state in result["states"])
    is_strong = any(
        Correlation.of(d["coefficient"] ** 2) is Correlation.STRONG for top in leading for d in top
    )
    return is_strong and result["format_version"] < 3


def lacks_additions(result: dict[str, Any], job: dict[str, Any]) -> bool:
    """The spin-orbit levels rest on NEVPT2 if the job has that."""
    lacks_nevpt2 = job["nevpt2"] and not all(state.get("nevpt2") for state in result["states"])
    has_levels = result.get("spin_orbit") and result["job"].get("nevpt2") == job["nevpt2"]
    return bool(lacks_nevpt2 or (job["spin_orbit"] and not has_levels))


def finished_result(folder: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """The stored result, if running again would add nothing to it."""
    result = solved_result(folder, request)
    return None if result is None or lacks_additions(result, request["job"]) else result


def solved_result(folder: Path, request: dict[str, Any]) -> dict[str, Any] | None:
    """The stored result, if the solver has no more to do for it."""
    result = read_result(folder)
    if result is None:
        return None
    check_same_problem(folder, result["problem"], request["problem"])
    old, new = result["job"]["solver"], request["job"]["solver"]
    lacks_densities = new["density_matrices"] and not (
        old["density_matrices"] and is_there(folder / DENSITIES)
    )
    lacks_pt2 = new["pt2"] and not (old["pt2"] and old["pt2_epsilon"] == new["pt2_epsilon"])
    if lacks_densities or lacks_pt2 or result["cut_short"]:
        return None
    if result["status"] == "converged":
        errors = [
            state["limit"]["uncertainty"] if new["pt2"] else state["estimated_error"]
            for state in result["states"]
        ]
        is_within = None not in errors and max(errors) <= new["tolerance"]
        return result if is_within and not _may_be_false(result) else None
    return result if result["status"] == "stopped" and old == new else None


def move_aside(folder: Path) -> Path | None:
    """Moves an earlier run's files to a new subfolder. Anything else stays where it is."""
    found = {
        folder / path.relative_to(folder).parts[0]
        for pattern in _OUR_FILES
        for path in folder.glob(pattern)
    }
    if not found:
        return None
    aside = unused_name(folder / "earlier")
    aside.mkdir()
    for path in found:
        path.rename(aside / path.name)
    return aside


def check_holds_no_scan(folder: Path) -> None:
    if is_there(folder / scan.INDEX):
        raise InputError(f"{folder} holds a scan; give another --output, or --fresh")


def stored_problem(folder: Path) -> dict[str, Any] | None:
    """What the work in this folder is for, if there is any."""
    has_work = checkpoint.exists(folder) or any(
        is_there(folder / name) for name in (RESULT, CASSCF)
    )
    request = (read_request(folder) or read_result(folder)) if has_work else None
    return request and dict(request["problem"])
