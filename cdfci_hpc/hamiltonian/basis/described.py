"""A PySCF molecule as plain JSON, and back. PySCF's own form is read by evaluating it."""

import json
from collections.abc import Mapping
from typing import Any

from pyscf import gto


def described(mol: Any) -> dict[str, Any]:
    facts = {"atom": mol._atom, "basis": mol._basis, "ecp": mol._ecp, "cart": bool(mol.cart)}
    facts |= {"charge": mol.charge, "spin": mol.spin}
    return dict(json.loads(json.dumps(facts, default=lambda value: value.tolist())))


def rebuilt(facts: Mapping[str, Any]) -> Any:
    atoms = [(str(name), [float(x) for x in place]) for name, place in facts["atom"]]
    shells = {
        key: {name: list(rows) for name, rows in facts[key].items()} for key in ("basis", "ecp")
    }
    given = {key: int(facts[key]) for key in ("charge", "spin")} | shells
    return gto.M(atom=atoms, unit="bohr", cart=bool(facts["cart"]), verbose=0, **given)
