"""From a job's `frozen_core` and `active` to the window of orbitals that is correlated."""

from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lo

from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.active import weights
from cdfci_hpc.hamiltonian.active.files import from_file
from cdfci_hpc.hamiltonian.active.spans import Field, Window
from cdfci_hpc.hamiltonian.mean_field import check_orbital_window
from cdfci_hpc.hamiltonian.molecule import frozen_orbitals
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.schema import Molecule


def _listed(field: Field, listed: list[int], frozen: int) -> Floats:
    if not listed or not frozen <= min(listed) <= max(listed) < len(field.all):
        raise InputError(
            f"molecule.active: choose among the orbitals {frozen + 1} to {len(field.all)}"
        )
    if missing := sorted(set(range(field.full, field.occupied)) - set(listed)):
        raise InputError(f"molecule.active: orbital {missing[0] + 1} is open, and must be active")
    return np.diag(np.isin(range(len(field.all)), listed)).astype(float)


def _weights(field: Field, choice: ActiveChoice, frozen: int, memory: int) -> Floats:
    if choice.avas:
        return weights.by_avas(field, choice.avas, frozen)
    if choice.natural:
        return weights.by_occupations(field, frozen, memory)
    if choice.irreps:
        return _listed(field, weights.in_irreps(field, choice.irreps, frozen), frozen)
    return _listed(field, [n - 1 for n in choice.orbitals or ()], frozen)


def _counts(field: Field, wanted: Floats, frozen: int, natural: int | None) -> tuple[int, int]:
    """Of the inactive and the active orbitals."""
    spans = field.all[frozen : field.full], field.all[field.occupied :]
    full, empty = (span.ascending(wanted).expected(wanted) for span in spans)
    open_shells, values = field.occupied - field.full, np.append(full, empty)
    count = (
        int((values >= weights.AVAS_THRESHOLD).sum()) if natural is None else natural - open_shells
    )
    if not 0 <= count <= len(values):
        raise InputError(
            f"molecule.active: natural can be from {open_shells} to {open_shells + len(values)}"
        )
    taken = np.argsort(-values, kind="stable")[:count]
    return field.full - int((taken < len(full)).sum()), count + open_shells


def _carried(field: Field, first: Window) -> Floats:
    """The projector on another geometry's active orbitals, which move with Löwdin's functions."""
    before, now = (mf.get_ovlp() for mf in (first.mf, field.mf))
    vectors = now @ lo.orth.lowdin(now) @ (before @ lo.orth.lowdin(before)) @ first.active
    vectors = field.orbitals.T @ vectors
    return np.asarray(vectors @ vectors.T)


def _checked(window: Window) -> Window:
    nelec = window.mf.mol.nelec
    if not window.inactive <= min(nelec) or sum(nelec) == 2 * window.inactive:
        raise InputError("molecule.active: these orbitals leave no electrons to the active space")
    check_orbital_window(len(window.mf.mo_occ), nelec, window.inactive, window.size, "molecule.")
    return window


def window_of(mf: Any, spec: Molecule, memory: int, first: Window | None = None) -> Window:
    """`first` is that of a scan's first point, whose numbers of orbitals and electrons are kept."""
    frozen, choice = frozen_orbitals(spec, mf.mol), spec.active
    if not isinstance(choice, ActiveChoice):
        return Window(mf, frozen, choice or len(mf.mo_occ) - frozen)
    field = Field(mf)
    if first is not None:
        _checked(first._replace(mf=mf))
        frozen = min(frozen, first.inactive)
        wanted = (
            weights.by_avas(field, choice.avas, frozen) if choice.avas else _carried(field, first)
        )
        return field.window(wanted, frozen, first.inactive, first.size)
    if choice.file:
        return _checked(from_file(field, Path(choice.file), choice.orbitals))
    wanted = _weights(field, choice, frozen, memory)
    return _checked(field.window(wanted, frozen, *_counts(field, wanted, frozen, choice.natural)))
