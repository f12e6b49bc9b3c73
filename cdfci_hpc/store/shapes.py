"""What the JSON files must hold, in every format, for their readers to rely on them.

A shape is a type, a test, a value that must be equal, a tuple of alternatives, a list with the
shape of its items, or a dict with the shape of each key. A key that ends in ? may be missing, and *
stands for all keys.
"""

from typing import Any

from cdfci_hpc.units import PER_HARTREE

Shape = Any


def has_shape(value: Any, shape: Shape) -> bool:
    if isinstance(shape, tuple):
        return any(has_shape(value, choice) for choice in shape)
    if isinstance(shape, list):
        return isinstance(value, list) and all(has_shape(item, shape[0]) for item in value)
    if isinstance(shape, dict):
        return isinstance(value, dict) and all(_has_key(value, *pair) for pair in shape.items())
    if isinstance(shape, type):
        return type(value) is shape
    return bool(shape(value) if callable(shape) else value == shape)


def _has_key(value: dict[str, Any], key: str, shape: Shape) -> bool:
    if key == "*":
        return all(has_shape(item, shape) for item in value.values())
    name = key.removesuffix("?")
    return has_shape(value[name], shape) if name in value else key != name


def _is_atom(value: Any) -> bool:
    return isinstance(value, list) and [*map(type, value)] == [str, float, float, float]


_NUMBER = (float, int)
_MAYBE = (float, int, None)
_TEXT = (str, None)
_LIMIT = {"energy": _NUMBER, "uncertainty": _MAYBE, "method": str}
_STAGE = {"coefficients": int, "energy": _NUMBER, "correction": _NUMBER}
_PT2 = dict.fromkeys(("correction", "total", "epsilon", "screening_error"), _NUMBER) | {
    "extrapolated": _MAYBE,
    "uncertainty": _MAYBE,
    "stages": [_STAGE],
}
_FITTED_PT2 = _PT2 | {
    "stages": [_STAGE | {"determinants": int, "standard_error": _NUMBER, "second_order": _NUMBER}],
    "determinants": int,
    **dict.fromkeys(("standard_error", "variational_energy"), _NUMBER),
    **dict.fromkeys(("slope", "excitation_energy_ev", "excitation_uncertainty_ev"), _MAYBE),
}
_PAIRING = dict.fromkeys(("uhf_energy", "energy", "spin_square"), _NUMBER)
_MOMENTS = {
    "multiplicity": (int, None),
    "pairings": [_PAIRING | {"spins": [_NUMBER], "electrons": [_NUMBER]}],
    "ladder": [{"multiplicity": int, "energy": _NUMBER, "uncertainty": _MAYBE}],
    **dict.fromkeys(("coupling_cm", "coupling_uncertainty_cm"), _MAYBE),
}
_NEVPT2 = dict.fromkeys(("correction", "total", "uncertainty"), _NUMBER)
_SPIN_ORBIT = {
    "energy": _NUMBER,
    "levels_cm": [_NUMBER],
    "uncertainty_cm": _MAYBE,
    "weights": [[_NUMBER]],
    "g_values": [([_NUMBER], None)],
}
_COST = {"determinants": int, "memory_bytes": int, "seconds": _NUMBER}
_PROSPECT = _COST | {"reachable": _NUMBER}
_FORECAST = _COST | {"with_pt2": _PROSPECT, "without_pt2": _PROSPECT, "budget_bytes": int}
_PROBLEM = {
    "state.irrep": _TEXT,
    "state.multiplicity": (int, None),
    "state.count": int,
    "state.determinant": (dict, None),
    "solver.method": str,
    "orbitals": str,
    "molecule.atoms?": [_is_atom],
    "molecule.basis?": {"*": str},
}
_SOLVER = {"tolerance": _NUMBER, "pt2": bool, "pt2_epsilon": _MAYBE, "density_matrices": bool}

REQUEST = {
    "format_version": int,
    "problem": _PROBLEM,
    "job": {"solver": _SOLVER, "state": {"irrep": _TEXT}, "checkpoint": {"every": _NUMBER}},
}


def _result(version: Shape, pt2: Shape, **more: Shape) -> Shape:
    shared = {
        "energy": _NUMBER,
        "estimated_error": _MAYBE,
        "spin_square": _MAYBE,
        "irrep": _TEXT,
        "pt2": (pt2, None),
        **more,
    }
    state = shared | {
        "excitation_energy_ev": _NUMBER,
        "multiplicity": (int, None),
        "natural_occupations": ([_NUMBER], None),
        "leading_determinants": [{"coefficient": _NUMBER, "occupation": str}],
        "dipole_debye": ([_NUMBER], None),
        "oscillator_strength": _MAYBE,
        "term?": _TEXT,
        "degeneracy?": (int, None),
        "nevpt2?": (_NEVPT2, None),
        "transitions?": ([{"weight": _NUMBER, "hole": str, "particle": str}], None),
    }
    return {
        **REQUEST,
        **shared,
        **dict.fromkeys(("iterations", "determinants", "norb", "electrons"), int),
        **dict.fromkeys(("reference_energy", "seconds"), _NUMBER),
        "format_version": version,
        "status": ("converged", "stopped", "memory_limit", "interrupted"),
        "energies": [_NUMBER],
        "states": [state],
        "warnings": [str],
        "scf_occupations": {"*": int},
        "cut_short": bool,
        "scf_energy?": _MAYBE,
        "moments?": (_MOMENTS, None),
        "active_orbitals?": ([{"occupation": _NUMBER, "atoms": str}], None),
        "spin_orbit?": (_SPIN_ORBIT, None),
        "forecast?": (_FORECAST, None),
    }


RESULT = (_result(3, _FITTED_PT2, limit=_LIMIT), _result(2, _FITTED_PT2), _result(1, _PT2))
SCAN = {
    "facts": {
        "units": {"*": str},
        "reference": [[_NUMBER]],
        "energy_unit?": tuple(PER_HARTREE),
        "sums?": {"*": [{"factor": _NUMBER, "values": {"*": str}}]},
    },
    "points": [{"values": {"*": str}, "failure": _TEXT, "is_due": bool}],
}
ACTIVITY = {
    "pass": ({"name": str, "fraction": _NUMBER, "seconds_left": _MAYBE}, None),
    "forecast?": (_FORECAST, None),
}
