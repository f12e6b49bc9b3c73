"""The shells and core potentials of a molecule's atoms. A set made for a potential gets it."""

import functools
import re
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import gto

from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.basis import names, sources
from cdfci_hpc.hamiltonian.basis.sources import BasisEntry
from cdfci_hpc.job.geometry.atoms import GHOST, atomic_number, element_of, entry_for

ALL_ELECTRON = 0.37
"""Of `core_share`. Over all sets and elements of PySCF 2.15 and the Exchange 0.12, all-electron
sets reach 0.39 or more (relativistic contractions are the lowest). Valence sets that get past this
are known by name."""


def core_share(shells: Any, symbol: str) -> float:
    """The lowest eigenvalue of -∇²/2 - Z/r in these shells, over the exact -Z²/2."""
    s_shells = [shell for shell in shells if shell[0] == 0]
    if not s_shells:
        return 0.0
    charge = atomic_number(symbol)
    ion = gto.M(atom=symbol, basis={symbol: s_shells}, charge=charge, verbose=0, parse_arg=False)
    weights, vectors = np.linalg.eigh(ion.intor("int1e_ovlp"))
    basis = vectors[:, weights > 1e-9] / np.sqrt(weights[weights > 1e-9])
    energies = np.linalg.eigvalsh(
        basis.T @ (ion.intor("int1e_kin") + ion.intor("int1e_nuc")) @ basis
    )
    return float(energies[0] / (-(charge**2) / 2))


def _find(name: str, symbol: str, part: str) -> tuple[str, BasisEntry]:
    """The first library entry that has this part, with the key that it has there."""
    if Path(name).is_absolute():
        return "", sources.from_file(Path(name), symbol)
    for key in names.spellings(name):
        for pattern, cause in names.UNUSABLE:
            if re.fullmatch(pattern, key):
                raise ValueError(f"{name} {cause}")
        for source in (sources.from_pyscf, sources.from_exchange):
            if getattr(entry := source(key, symbol), part):
                return key, entry
    return "", BasisEntry()


def _absent(name: str, what: str, symbol: str) -> ValueError:
    if Path(name).is_absolute():
        return ValueError(f"{name} has no {what} for {symbol}")
    return ValueError(
        f"neither PySCF nor the Basis Set Exchange has {name} for {symbol} as a {what}, "
        "and it is no file"
    )


def _orbital_basis(name: str, symbol: str) -> tuple[str, BasisEntry]:
    """`unc-NAME` uncontracts a set, as in PySCF."""
    plain = re.sub(r"(?i)^unc[-_ ]?(?=\w)", "", name)
    key, entry = _find(plain, symbol, "shells")
    if entry.is_fitting:
        raise ValueError(f"{name} is a fitting set, not an orbital basis")
    if not entry.shells:
        raise _absent(name, "basis", symbol)
    return key, entry if plain == name else entry._replace(shells=gto.uncontract(entry.shells))


def _own_potential(name: str, key: str, entry: BasisEntry, symbol: str) -> Any:
    if entry.potential:
        return entry.potential
    if family := names.family_potential(key, atomic_number(symbol)):
        if potential := _find(family, symbol, "potential")[1].potential:
            return potential
    elif core_share(entry.shells, symbol) >= ALL_ELECTRON:
        return None
    raise ValueError(
        f"{name} has no core functions for {symbol}: it is made for a core potential, which it "
        "does not bring; give that as molecule.ecp"
    )


def _named_potential(name: str, symbol: str, is_default: bool) -> Any:
    """A default passes over the elements that it does not cover, such as hydrogen."""
    try:
        potential = _find(name, symbol, "potential")[1].potential
        if potential is None and not (is_default and _is_a_potential(name)):
            raise _absent(name, "core potential", symbol)
    except ValueError as error:
        raise InputError(f"molecule.ecp: {error}") from None
    return potential


@functools.cache
def _is_a_potential(name: str) -> bool:
    some_elements = ("I", "Au", "Cu", "Cl", "C", "Ce", "U", "In", "Sr")
    return Path(name).is_absolute() or any(
        _find(name, symbol, "potential")[1].potential for symbol in some_elements
    )


def load_basis(
    basis: dict[str, str], ecp: dict[str, str], atoms: Iterable[str]
) -> tuple[dict[str, Any], dict[str, Any]]:
    """Shells and core potentials by atom. A ghost has shells only."""
    shells, potentials = {}, {}
    for atom in sorted(set(atoms)):
        symbol, potential = element_of(atom), None
        if (name := entry_for(atom, basis)) is None:
            raise InputError(f"molecule.basis: none is given for {atom}, and there is no default")
        if not atom.startswith(GHOST) and (named := entry_for(atom, ecp)):
            by_atom = {key: value for key, value in ecp.items() if key != "default"}
            potential = _named_potential(named, symbol, entry_for(atom, by_atom) is None)
        try:
            key, entry = _orbital_basis(name, symbol)
            if not atom.startswith(GHOST):
                potential = potential or _own_potential(name, key, entry, symbol)
        except ValueError as error:
            raise InputError(f"molecule.basis: {error}") from None
        shells[atom] = entry.shells
        if potential:
            potentials[atom] = potential
    return shells, potentials
