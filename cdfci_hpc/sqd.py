"""`sqd_solver`: the eigensolver of qiskit-addon-sqd's loop."""

import math
import numbers
import operator
import warnings
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from cdfci_hpc.api import settings_from
from cdfci_hpc.arrays import Array
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.from_arrays import from_arrays
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_index
from cdfci_hpc.runtime.runtime import blas_threads, runtime_for
from cdfci_hpc.solver.ci.full.strings import MOST_ORBITALS
from cdfci_hpc.solver.problem.spin import most_unpaired
from cdfci_hpc.solver.subspace import SubspaceState, lowest_in_subspace


def _hamiltonian(one_body: Any, two_body: Any, norb: int, nelec: Any) -> BaseHamiltonian:
    h = from_arrays(one_body, two_body, nelec, 0.0, None)
    if h.norb != norb:
        raise InputError(f"norb: {norb}, but the integrals have {h.norb} orbitals")
    if h.norb > MOST_ORBITALS or not h.restricted:
        raise InputError(f"sqd_solver takes at most {MOST_ORBITALS} restricted orbitals")
    for note in h.notes:
        warnings.warn(note, stacklevel=3)
    return h


def _strings(given: Any, place: str, norb: int, electrons: int) -> Array:
    try:
        strings = [operator.index(string) for string in given]
    except TypeError:
        raise InputError(f"{place}: expected a list of whole numbers") from None
    for string in strings:
        if string < 0 or string >> norb or string.bit_count() != electrons:
            raise InputError(
                f"{place}: {string:#b} is not {electrons} electrons in {norb} orbitals"
            )
    if not strings or len(set(strings)) < len(strings):
        raise InputError(f"{place}: {'a string is listed twice' if strings else 'there are none'}")
    return np.array(sorted(strings), np.uint64)


def _lists(pair: Any, number: int, h: BaseHamiltonian) -> tuple[Array, Array]:
    """Sorted, as PySCF needs them for the methods of an SCIState."""
    if not isinstance(pair, Sequence | np.ndarray) or len(pair) != 2:
        raise InputError(f"ci_strings[{number}]: expected the alpha and the beta strings")
    alpha, beta = (
        _strings(pair[spin], f"ci_strings[{number}][{spin}]", h.norb, h.nelec[spin])
        for spin in (0, 1)
    )
    return alpha, beta


def _check_spin(spin_sq: Any, h: BaseHamiltonian) -> None:
    unpaired = range(abs(h.nelec[0] - h.nelec[1]), most_unpaired(h.norb, h.nelec) + 1, 2)
    allowed = [n * (n + 2) / 4 for n in unpaired]
    is_number = isinstance(spin_sq, numbers.Real)
    if not (is_number and any(math.isclose(spin_sq, s, abs_tol=1e-6) for s in allowed)):
        raise InputError(f"spin_sq: expected S(S + 1), such as {allowed[0]:g}, not {spin_sq!r}")


def _result(found: SubspaceState, lists: tuple[Array, Array], h: BaseHamiltonian) -> Any:
    """E = sum h_pq rdm1_pq + 1/2 sum (pq|rs) rdm2_pqrs, which leaves out any spin penalty."""
    from qiskit_addon_sqd.fermion import SCIResult, SCIState

    (aa, ab, bb), index = found.two, pair_index(h.norb, h.packed).ravel()
    rdm1, rdm2 = found.one.sum(axis=0), aa + ab + ab.transpose(2, 3, 0, 1) + bb
    eri = h.two_body[0][np.ix_(index, index)]
    energy = float(np.vdot(h.one_body[0], rdm1) + np.vdot(eri, rdm2) / 2)
    alpha, beta = (own.astype(np.int64 if h.norb < 64 else object) for own in lists)
    state = SCIState(found.amplitudes, alpha, beta, norb=h.norb, nelec=h.nelec)
    occupancies = found.one[0].diagonal().clip(0, 1), found.one[1].diagonal().clip(0, 1)
    return SCIResult(energy, state, occupancies, rdm1, rdm2)


def sqd_solver(
    ci_strings: Iterable[tuple[Any, Any]],
    one_body_tensor: Any,
    two_body_tensor: Any,
    norb: int,
    nelec: tuple[int, int],
    *,
    spin_sq: float | None = None,
    tolerance: float = 1e-7,
    memory: int | str | None = None,
    threads: int | None = None,
) -> list[Any]:
    """A `sci_solver` for qiskit-addon-sqd: an SCIResult for each pair of lists of strings.

    It has the lowest state in their product, to `tolerance` in hartree. `spin_sq` adds the spin
    penalty of the addon's own solver. Raises `InputError` for arguments that cannot be used.
    """
    try:
        import qiskit_addon_sqd.fermion  # noqa: F401
    except ModuleNotFoundError as error:
        raise ImportError("sqd_solver needs `pip install qiskit-addon-sqd`") from error
    settings = settings_from({"tolerance": tolerance, "memory": memory, "threads": threads})
    h, tolerance = (
        _hamiltonian(one_body_tensor, two_body_tensor, norb, nelec),
        settings.solver.tolerance,
    )
    if spin_sq is not None:
        _check_spin(spin_sq, h)
    subspaces = [_lists(pair, number, h) for number, pair in enumerate(ci_strings)]
    runtime, results = runtime_for(settings.resources), []
    with blas_threads(1):
        for lists in subspaces:
            found = lowest_in_subspace(h, lists, spin_sq, tolerance, runtime)
            if found.error > tolerance:
                warnings.warn(f"a subspace has converged only to {found.error:.0e}", stacklevel=2)
            results.append(_result(found, lists, h))
    return results
