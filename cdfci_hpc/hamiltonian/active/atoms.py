"""Orbitals in words, by Löwdin's populations."""

from collections import Counter, defaultdict
from typing import Any

from pyscf import lo

from cdfci_hpc.arrays import Floats

_LEAST_SHELL, _LEAST_ATOM, _MOST_ATOMS = 0.1, 0.25, 4
"""Of an orbital; of the largest atom's part of a shell; and named one by one."""


def _shell(element: str, letter: str, by_atom: Counter[int], has_others: bool) -> str:
    atoms = sorted(n for n, own in by_atom.items() if own > _LEAST_ATOM * max(by_atom.values()))
    is_named = has_others and len(atoms) <= _MOST_ATOMS
    names = ",".join(f"{element}{n + 1}" for n in atoms) if is_named else element
    return f"{names} {letter} {by_atom.total():.0%}"


def in_words(mol: Any, orbitals: Floats) -> list[str]:
    """Such as `C1,C4 p 71%, C1,C4 s 20%`, with the atoms counted from 1."""
    overlap, found = mol.intor_symmetric("int1e_ovlp"), []
    elements, labels = [mol.atom_pure_symbol(n) for n in range(mol.natm)], mol.ao_labels(fmt=False)
    for populations in (overlap @ lo.orth.lowdin(overlap) @ orbitals).T ** 2:
        shells = defaultdict[tuple[str, str], Counter[int]](Counter)
        for (atom, _, shell, _), population in zip(labels, populations, strict=True):
            shells[elements[atom], shell[-1]][atom] += population
        ranked = sorted(shells, key=lambda key: -round(shells[key].total(), 6))
        shown = [
            key for key in ranked[:3] if key == ranked[0] or shells[key].total() > _LEAST_SHELL
        ]
        found.append(", ".join(_shell(*k, shells[k], elements.count(k[0]) > 1) for k in shown))
    return found
