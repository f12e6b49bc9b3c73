"""What earlier formats stored, in the terms of the present one."""

import re
from typing import Any

from cdfci_hpc.job.geometry.atoms import atomic_number, entry_for
from cdfci_hpc.store.tree import Tree

START_IRREPS = "the irreps of start"
UNRECORDED = "not recorded before format 3"
"""In a problem, it matches any value."""
_LOST_THEIR_POTENTIAL = (
    (r"ccecp.*|bfd.*", range(1, 119)),
    (r"qavgvszps", range(3, 119)),
    (r"def2mtzvpp?|pobtzvprev2|minao", range(37, 119)),
    (r"madef2.*", range(58, 72)),
    (r"(augccpv.z|ccpwcv.z)pp(nr)?", (29, 30, 47, 48, 79, 80)),
    (r"ccpwcv5zpp", range(1, 119)),
)
"""Basis sets, and the elements for which format 1 was written without their core potential."""


def problem_from(version: int, problem: dict[str, Any]) -> dict[str, Any]:
    """Work that lacked its core potential must not be taken for today's job."""
    if version < 3 and "hamiltonian" in problem:
        problem = problem | {START_IRREPS: UNRECORDED}
    for name, *_ in problem.get("molecule.atoms", ()) if version == 1 else ():
        key = re.sub(r"[-_ ]", "", entry_for(name, problem.get("molecule.basis", {})) or "")
        for pattern, elements in _LOST_THEIR_POTENTIAL:
            if re.fullmatch(pattern, key) and atomic_number(name) in elements:
                return problem | {"molecule.ecp": "wrongly left out by release 0.1.0"}
    return problem


def request_from(old: dict[str, Any]) -> dict[str, Any]:
    job = old["job"] | {"solver": {"whole_space": "auto"} | old["job"]["solver"]}
    return old | {"job": job, "problem": problem_from(old["format_version"], old["problem"])}


def _limit(state: dict[str, Any]) -> dict[str, Any]:
    """The more certain of the two estimates that formats 1 and 2 gave."""
    pt2, error = state["pt2"] or {}, state["estimated_error"]
    if pt2.get("extrapolated") is not None and (error is None or pt2["uncertainty"] <= error):
        energy, uncertainty = pt2["extrapolated"], pt2["uncertainty"]
        return {"energy": energy, "uncertainty": uncertainty, "method": "extrapolated"}
    return {"energy": state["energy"], "uncertainty": error, "method": "variational"}


def result_from(old: dict[str, Any]) -> dict[str, Any]:
    result = request_from(old)
    if old["format_version"] < 3:
        states = [state | {"limit": _limit(state)} for state in old["states"]]
        result |= {"states": states, "limit": states[0]["limit"]}
    return result


def _levels(levels: list[dict[str, Any]]) -> list[dict[str, Any]]:
    return [level | {"is_fine": False, "error": []} for level in levels]


def _sector(old: Tree) -> Tree:
    """Format 1 was saved between actions, with no candidates and no previous direction."""
    metadata: dict[str, Any] = old.metadata | {"energies_have_penalty": False}
    if "schedule" in metadata:
        schedule = dict(metadata["schedule"])
        is_selected = schedule.pop("surveyed_at") == schedule["steps"]
        link_bytes = schedule.pop("link_bytes") / old.arrays["c"].shape[0]
        metadata |= {"link_bytes_each": link_bytes, "paces": [{}, {}]}
        metadata["schedule"] = schedule | {
            "phase": "surveyed" if is_selected else "unsurveyed",
            "levels": _levels(metadata.pop("levels")),
        }
    return Tree(metadata, old.arrays)


def calculation_from(version: int, old: Tree) -> Tree:
    if version > 1:
        return old
    sectors = {name: _sector(part) for name, part in old.parts.items() if "sectors/" in name}
    metadata: dict[str, Any] = old.metadata | {"sectors": len(sectors), "tolerance": 0.0}
    if "greedy" in metadata:
        metadata["greedy"] = metadata["greedy"] | {"levels": _levels(metadata["greedy"]["levels"])}
    return Tree(metadata, old.arrays, old.parts | sectors)
