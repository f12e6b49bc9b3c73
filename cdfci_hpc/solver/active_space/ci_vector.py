"""What `FCISolver` gives PySCF as `ci`: its array where that is small, and otherwise a handle."""

import functools
import math
import zlib
from typing import Any, NoReturn, cast

import numpy as np
from pyscf.fci import addons, cistring
from pyscf.fci.direct_spin1 import FCIvector

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.runtime.runtime import runtime_for
from cdfci_hpc.solver.ci.wavefunction import Wavefunction
from cdfci_hpc.solver.driver.method import Root
from cdfci_hpc.solver.properties.between import bare_wavefunction
from cdfci_hpc.solver.properties.determinants import Stored
from cdfci_hpc.solver.tuning import InsidePySCF

_COPIES = 3
"""Of an array that the memory must hold, for PySCF to do anything with it."""


class NotAnArray(InputError, AttributeError):
    """An AttributeError too, because PySCF probes for attributes."""


class CIVector(np.lib.mixins.NDArrayOperatorsMixin):
    """One state. It turns into PySCF's array when it is used as one, if the memory holds that."""

    def __init__(
        self,
        stored: Stored,
        root: Root | None = None,
        followed: tuple[Root, ...] = (),
        orbitals: Floats | None = None,
    ) -> None:
        """A pickled one has no `root`. `followed` has all states that were solved with it.
        `orbitals` are those that it is held in, if they are not PySCF's."""
        self.stored, self.root, self.followed, self.orbitals = stored, root, followed, orbitals

    def __reduce__(self) -> tuple[Any, ...]:
        return CIVector, (self.stored, None, (), self.orbitals)

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(math.comb(self.stored.norb, n) for n in self.stored.nelec)

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    def _refuse(self, kind: type[InputError]) -> NoReturn:
        raise kind(
            f"this step of PySCF needs the CI vector as an array of {self.size:.3g} determinants, "
            f"or {8e-9 * self.size:.3g} GB; the limit is 63 orbitals and a third of the memory"
        )

    @property
    def _fits(self) -> bool:
        memory = self.root.psi.runtime.budget.memory if self.root else machine.default_memory()
        return self.stored.norb < 64 and 8 * _COPIES * self.size < memory

    def _in_own_orbitals(self) -> Floats:
        root = self.root
        if root and (array := root.psi.space.as_matrix(root.psi.c, root.column)) is not None:
            return array
        (keys, values), array = self.stored.plain(), np.zeros(self.shape)
        places = [
            cistring.strs2addr(self.stored.norb, n, keys[:, spin, 0].astype(np.int64))
            for spin, n in enumerate(self.stored.nelec)
        ]
        array[places[0], places[1]] = values
        return array

    def __array__(self, dtype: Any = None, copy: Any = None) -> Floats:
        if not self._fits:
            self._refuse(InputError)
        array = self._in_own_orbitals()
        if self.orbitals is not None:
            array = np.asarray(addons.transform_ci(array, self.stored.nelec, self.orbitals.T))
        return array.astype(dtype or float, copy=False)

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *given: Any, **options: Any) -> Any:
        options.pop("out", None)  # so that `ci *= 2` gives a new array
        arrays = (np.asarray(x) if isinstance(x, CIVector) else x for x in given)
        return getattr(ufunc, method)(*arrays, **options)

    def __getitem__(self, index: Any) -> Any:
        return np.asarray(self)[index]

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or not hasattr(np.ndarray, name):
            raise AttributeError(name)
        return getattr(np.asarray(self), name) if self._fits else self._refuse(NotAnArray)

    @functools.cached_property
    def state(self) -> tuple[Wavefunction, int]:
        """With its column. Density matrices need no integrals, so a pickled one gets zeros."""
        if self.root is not None:
            return self.root.psi, self.root.column
        return bare_wavefunction(self.stored, runtime_for(Resources())), 0

    def check(self, norb: int, nelec: Any) -> "CIVector":
        """That it is a vector of the space that the caller has in mind."""
        own = self.stored.norb, self.stored.nelec
        if (norb, nelec) not in (own, (own[0], sum(own[1]))):
            raise InputError(f"this ci has norb, nelec = {own}, not {(norb, nelec)}")
        return self


def _fingerprint(array: Floats) -> int:
    """Of its bytes. A sum would round differently on another number of BLAS threads."""
    return zlib.crc32(np.ascontiguousarray(array).data)


class CIArray(FCIvector):  # type: ignore[misc]
    """PySCF's array, which knows its handle for as long as it is not changed, copied or pickled."""

    known: tuple[CIVector, int] | None = None

    def __reduce__(self) -> Any:
        return self.view(FCIvector).__reduce__()

    def __reduce_ex__(self, protocol: Any) -> Any:
        return self.__reduce__()


class Roots(list[Any]):
    """The states of one solution. NEVPT2 cannot rotate a handle, and so solves again in its own
    orbitals. It then stores all the new states in the place of the one that it is for."""

    def __setitem__(self, index: Any, value: Any) -> None:
        is_all = isinstance(value, Roots) and not isinstance(index, slice)
        super().__setitem__(index, value[index] if is_all else value)

    def __reduce_ex__(self, protocol: Any) -> Any:
        return list, (list(self),)


def for_pyscf(handle: CIVector) -> CIVector | CIArray:
    if handle.size > InsidePySCF.LARGEST_ARRAY or not handle._fits:
        return handle
    array = cast(CIArray, np.asarray(handle).view(CIArray))
    array.known = handle, _fingerprint(array)
    return array


def with_lower_ms(ci: Any, norb: int, nelec: tuple[int, int], wanted: tuple[int, int]) -> Floats:
    """A state that was solved at Ms = S, after S- = sum b+_p a_p has acted on it enough times."""
    array = np.asarray(ci)
    for beta in range(nelec[1], wanted[1]):
        alpha = sum(nelec) - beta
        fewer = (addons.des_a(array, norb, (alpha, beta), p) for p in range(norb))
        array = np.asarray(
            sum(addons.cre_b(x, norb, (alpha - 1, beta), p) for p, x in enumerate(fewer))
        )
    return np.asarray(array / np.linalg.norm(array))


def handle_of(ci: Any) -> CIVector | None:
    if isinstance(ci, CIArray) and ci.known and ci.known[1] == _fingerprint(ci):
        return ci.known[0]
    return ci if isinstance(ci, CIVector) else None
