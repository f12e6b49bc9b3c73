"""Takes the rounding out of a linear molecule's coordinates, for a state named by its term.

The energy is stationary at the symmetric geometry, so it changes only in second order.
"""

import numpy as np

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.geometry.atoms import BOHR_IN_ANGSTROM, Atom

_ROUNDING = 4e-4
"""Bohr: twice what four decimals of an angstrom leave. That is under 1e-7 Ha."""
_UNNOTICED = 1e-9


def straightened(atoms: tuple[Atom, ...], has_inversion: bool) -> tuple[Atom, ...]:
    """Exactly on their line, and with `has_inversion` exactly about its middle."""
    names, places = [name for name, _ in atoms], np.array([place for _, place in atoms])
    middle = places.mean(axis=0)
    axis = np.linalg.svd(places - middle)[2][0]
    along = (places - middle) @ axis
    aside = np.linalg.norm(places - middle - np.outer(along, axis), axis=1)
    if aside.max() > _ROUNDING:
        raise InputError(
            f"state.irrep: a term needs a linear molecule, but atom {aside.argmax() + 1} is "
            f"{aside.max() * BOHR_IN_ANGSTROM:.2g} angstrom off the line"
        )
    opposite = np.abs(along[:, None] + along).argmin(axis=1)
    is_mirrored = [names[n] for n in opposite] == names
    if has_inversion and is_mirrored and np.abs(along + along[opposite]).max() < _ROUNDING:
        along = (along - along[opposite]) / 2
    straight = middle + np.outer(along, axis)
    if np.abs(straight - places).max() < _UNNOTICED:
        return atoms
    return tuple((names[n], (x, y, z)) for n, (x, y, z) in enumerate(straight.tolist()))
