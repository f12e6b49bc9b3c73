"""Basis sets by name, from PySCF's library or the Basis Set Exchange.

PySCF would read a name as a file or as basis text, and evaluate what is in it. Only names that
one of the libraries lists get that far.
"""

import re
from pathlib import Path
from typing import Any

from pyscf import gto

from cdfci_hpc.errors import InputError

_FITTING = re.compile(r"^(ahlrichs|weigend|demon).{0,4}$|fit$|ri$")


def _from_pyscf(name: str, symbol: str) -> tuple[Any, Any] | None:
    key = re.sub(r"[-_ ]", "", name.lower())
    is_pople = re.fullmatch(r"(321|431|631|6311)\+{0,2}g(\*{1,2}|\([0-9dpf,]+\))?", key)
    if not (key in gto.basis.ALIAS or is_pople):
        return None
    if _FITTING.search(key):
        raise InputError(f"molecule.basis: {name} is a density-fitting set, not an orbital basis")
    if Path(key).is_file():
        return None
    try:
        shells = gto.basis.load(key, symbol)
    except (RuntimeError, OSError, KeyError):
        return None
    library_file = gto.basis.ALIAS.get(key)
    has_ecp_section = isinstance(library_file, str) and library_file.endswith(".dat")
    return shells, gto.basis.load_ecp(key, symbol) if has_ecp_section else None


def _from_exchange(name: str, symbol: str) -> tuple[Any, Any]:
    import basis_set_exchange as exchange

    try:
        role = exchange.get_basis(name, elements=[symbol])["role"]
        text = exchange.get_basis(name, elements=[symbol], fmt="nwchem", header=False)
    except KeyError:
        raise InputError(
            f"molecule.basis: neither PySCF nor the Basis Set Exchange has {name} for {symbol}"
        ) from None
    shells, _, potential = text.partition("\nECP\n")
    if role != "orbital" or "BASIS" not in shells:
        raise InputError(f"molecule.basis: {name} is not an orbital basis")
    return gto.basis.parse(shells), gto.basis.parse_ecp(potential) if potential else None


def load_basis(names: dict[str, str], symbols: set[str]) -> tuple[dict[str, Any], dict[str, Any]]:
    """Shells by element, and the core potentials of the sets that are made for one."""
    shells, potentials = {}, {}
    for symbol in sorted(symbols):
        if (name := names.get(symbol, names.get("default"))) is None:
            raise InputError(f"molecule.basis: none is given for {symbol}, and there is no default")
        shells[symbol], potential = _from_pyscf(name, symbol) or _from_exchange(name, symbol)
        if potential:
            potentials[symbol] = potential
    return shells, potentials
