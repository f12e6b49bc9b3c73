"""A state as a TREXIO file: with a molecule's basis and orbitals, or else with the integrals."""

import math
import os
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import trexio

from cdfci_hpc import __version__
from cdfci_hpc.arrays import Array, Floats, unpack_keys
from cdfci_hpc.errors import CalculationError
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.pairs import pair_orbitals, row_blocks
from cdfci_hpc.solver.ci.space import PIECE
from cdfci_hpc.solver.properties.determinants import Determinants
from cdfci_hpc.store.files import FORMAT_VERSION
from cdfci_hpc.store.trexio_cholesky import Factorised, of_hamiltonian, of_molecule, write_vectors

_NO_POTENTIAL = [[], [], [[1.0, 0.0]]]


def _write(file: Any, group: str, **values: Any) -> None:
    for name, value in values.items():
        is_one_number = isinstance(value, np.ndarray) and value.size == 1
        # TREXIO converts arrays in a way that makes a scalar of one number, under NumPy 2.0.
        getattr(trexio, f"write_{group}_{name}")(file, value.tolist() if is_one_number else value)


def _write_basis(file: Any, mol: Any) -> Array:
    """Returns the place in PySCF of each of TREXIO's functions, whose m run 0, 1, -1, 2, ...

    TREXIO's solid harmonics lack the factor sqrt((2 l + 1) / 4 pi), as PySCF's Cartesian functions
    do from d on.
    """
    from pyscf import gto

    shells, primitives, order = list[tuple[int, int, int]](), [], list[int]()
    for n in range(mol.nbas):
        momentum, exponents = int(mol.bas_angular(n)), mol.bas_exp(n)
        angular = (
            1.0 if mol.cart and momentum > 1 else math.sqrt((2 * momentum + 1) / (4 * math.pi))
        )
        factors = angular * gto.gto_norm(momentum, exponents)
        places = [momentum + (k + 1) // 2 * (-1) ** (k + 1) for k in range(2 * momentum + 1)]
        places = [2, 0, 1] if momentum == 1 else places
        places = list(range(math.comb(momentum + 2, 2))) if mol.cart else places
        for contraction in mol.bas_ctr_coeff(n).T:
            rows = zip(exponents, contraction, factors, strict=True)
            primitives += [(len(shells), *row) for row in rows if row[1]]
            order += [len(order) + place for place in places]
            shells.append((int(mol.bas_atom(n)), momentum, len(places)))
    atoms, momenta, sizes = np.array(shells).T
    shell_of, exponents, coefficients, factors = zip(*primitives, strict=True)
    _write(file, "basis", type="Gaussian", shell_num=len(shells), prim_num=len(primitives))
    _write(file, "basis", nucleus_index=atoms, shell_ang_mom=momenta, shell_index=shell_of)
    _write(file, "basis", exponent=exponents, coefficient=coefficients, prim_factor=factors)
    _write(file, "basis", shell_factor=np.ones(len(shells)), r_power=np.zeros(len(shells), int))
    _write(file, "ao", cartesian=int(mol.cart), num=len(order), normalization=np.ones(len(order)))
    _write(file, "ao", shell=np.arange(len(shells)).repeat(sizes))
    _write(file, "ao_1e_int", overlap=mol.intor("int1e_ovlp")[np.ix_(order, order)])
    return np.array(order)


def _write_potentials(file: Any, mol: Any) -> None:
    """The local part has the angular momentum after the highest, and r^(n - 2) the power n - 2."""
    rows, local = [], np.zeros(mol.natm, int)
    for atom in range(mol.natm):
        own = mol._ecp.get(mol.atom_symbol(atom)) or mol._ecp.get(mol.atom_pure_symbol(atom))
        channels: Any = own[1] if own else [(-1, _NO_POTENTIAL)]
        local[atom] = 1 + max(momentum for momentum, _ in channels)
        # CHAMP needs a term in every channel.
        filled = {momentum for momentum, by_power in channels if any(by_power)}
        empty = [(n, _NO_POTENTIAL) for n in range(-1, local[atom]) if n not in filled]
        for momentum, by_power in (*channels, *empty):
            for power, terms in enumerate(by_power, -2):
                rows += [(atom, momentum % (local[atom] + 1), power, *term[:2]) for term in terms]
    atoms, momenta, powers, exponents, coefficients = zip(*rows, strict=True)
    cores = [mol.atom_nelec_core(atom) for atom in range(mol.natm)]
    _write(file, "ecp", num=len(rows), max_ang_mom_plus_1=local, z_core=cores, ang_mom=momenta)
    _write(
        file, "ecp", nucleus_index=atoms, power=powers, exponent=exponents, coefficient=coefficients
    )


def _molecule(h: BaseHamiltonian) -> tuple[Any, list[Floats]]:
    """With the frozen and the correlated orbitals, by spin if they are unrestricted."""
    from cdfci_hpc.hamiltonian.basis.described import rebuilt

    known = h.orbitals
    assert known is not None and known.core is not None and known.molecule is not None
    spins = range(1 if h.restricted else 2)
    return rebuilt(known.molecule), [
        np.hstack([known.core[s], known.coefficients[s]]) for s in spins
    ]


def factorised(h: BaseHamiltonian, with_molecule: bool) -> Factorised | None:
    return of_molecule(*_molecule(h)) if with_molecule else of_hamiltonian(in_real_orbitals(h))


def _write_one_body(file: Any, blocks: Sequence[Floats]) -> None:
    from scipy.linalg import block_diag

    _write(file, "mo_1e_int", core_hamiltonian=block_diag(*blocks))


def _write_molecule(file: Any, mol: Any, orbitals: list[Floats]) -> None:
    labels = [mol.atom_pure_symbol(atom) for atom in range(mol.natm)]
    _write(file, "nucleus", num=mol.natm, charge=mol.atom_charges().astype(float), label=labels)
    _write(file, "nucleus", coord=mol.atom_coords(), repulsion=mol.energy_nuc())
    order = _write_basis(file, mol)
    if mol.has_ecp():
        _write_potentials(file, mol)
    _write(file, "mo", coefficient=np.ascontiguousarray(np.hstack(orbitals)[order].T))


def _write_integrals(file: Any, h: BaseHamiltonian) -> None:
    """As <pr|qs>, and one of each set that symmetry makes equal. The constant is the repulsion."""
    spins, norb, written = 1 if h.restricted else 2, h.norb, 0
    _write(file, "nucleus", repulsion=h.ecore)
    _write_one_body(file, h.one_body[:spins])
    p, q = pair_orbitals(norb, h.packed)
    for (first, second), eri in zip(
        [(0, 0), (0, norb), (norb, norb)][: 2 * spins - 1], h.two_body, strict=False
    ):
        for rows in row_blocks(len(eri)):
            left, right = np.nonzero(eri[rows])
            left += rows.start
            left, right = (side[(left >= right) | (first != second)] for side in (left, right))
            index = np.column_stack([p[left], p[right], q[left], q[right]]) + [first, second] * 2
            if len(index):
                trexio.write_mo_2e_int_eri(
                    file, written, len(index), index.astype(np.int32), eri[left, right]
                )
            written += len(index)


def _write_determinants(
    file: Any, determinants: Determinants, firsts: list[int], cores: list[int]
) -> None:
    """By spin, `firsts` has where its orbitals begin, and `cores` how many of those are frozen."""
    words, norb = trexio.get_int64_num(file), determinants.norb
    occupations = np.zeros(64 * words)
    for first in range(0, len(determinants), PIECE):
        active = unpack_keys(determinants.keys[first : first + PIECE], norb)
        occupied = np.zeros((len(active), 2, 64 * words), bool)
        for spin, (begin, core) in enumerate(zip(firsts, cores, strict=True)):
            occupied[:, spin, begin : begin + core] = True
            occupied[:, spin, begin + core : begin + core + norb] = active[:, spin]
        bits = (
            np.packbits(occupied, axis=2, bitorder="little").view(np.int64).reshape(len(active), -1)
        )
        values = determinants.coefficients[first : first + PIECE]
        occupations += values**2 @ occupied.sum(axis=1)
        trexio.write_determinant_list(file, first, len(bits), bits)
        # Each writing becomes one chunk, which HDF5 limits to 4 GB.
        trexio.write_determinant_coefficient(file, first, len(values), values)
    weight = determinants.coefficients @ determinants.coefficients
    _write(file, "mo", occupation=occupations[: trexio.read_mo_num(file)] / weight)


@dataclass(frozen=True)
class Export:
    hamiltonian: BaseHamiltonian
    determinants: Determinants
    energy: float
    number: int
    count: int
    """The state is this one of so many, counted from 0."""
    with_molecule: bool
    factorised: Factorised | None


def _write_file(path: Path, export: Export) -> None:
    h, determinants, is_molecule = export.hamiltonian, export.determinants, export.with_molecule
    known, spins = h.orbitals, 1 if h.restricted else 2
    frozen = known.core if known and is_molecule else None
    cores = [core.shape[1] for core in frozen] if frozen else [0, 0]
    sizes = [core + h.norb for core in cores[:spins]]
    up, down = np.add(determinants.nelec, cores).tolist()
    with trexio.File(str(path), "w", trexio.TREXIO_HDF5) as file:
        _write(file, "metadata", code_num=1, code=[f"cdfci-hpc {__version__}"])
        _write(file, "metadata", description=f"format_version {FORMAT_VERSION}")
        _write(file, "electron", up_num=up, dn_num=down)
        _write(file, "state", num=export.count, id=export.number, energy=export.energy)
        _write(file, "pbc", periodic=0)
        _write(file, "mo", num=sum(sizes), type="CI", spin=np.arange(spins).repeat(sizes))
        classes = [name for core in cores[:spins] for name in ["Core"] * core + ["Active"] * h.norb]
        trexio.write_mo_class(file, classes)
        if is_molecule:
            _write_molecule(file, *_molecule(h))
        else:
            _write_integrals(file, in_real_orbitals(h))
        if export.factorised:
            if is_molecule:
                _write_one_body(file, export.factorised.one_body)
            write_vectors(file, export.factorised)
        _write_determinants(file, determinants, [0, sizes[0] * (spins - 1)], cores)


def _reads_back(path: Path, coefficients: Floats) -> bool:
    with trexio.File(str(path), "r", trexio.TREXIO_HDF5) as file:
        for first in range(0, len(coefficients), PIECE):
            own = coefficients[first : first + PIECE]
            stored = trexio.read_determinant_coefficient(file, first, len(own))[0]
            if not np.array_equal(stored, own):
                return False
    return True


def _complaints_of_writing(path: Path, export: Export) -> str:
    """In a process of its own: TREXIO drops HDF5's errors, and HDF5 may crash after one."""
    reading, writing = os.pipe()
    if not (child := os.fork()):
        try:
            os.dup2(writing, 2)
            _write_file(path, export)
            os._exit(not _reads_back(path, export.determinants.coefficients))
        except BaseException as error:
            os.write(2, f"\nFAILED {error}\n".encode())
        finally:
            os._exit(1)
    os.close(writing)
    with os.fdopen(reading, errors="replace") as pipe:
        complaints = [line.strip() for line in pipe if line.startswith(("HDF5-DIAG", "FAILED"))]
    has_failed = os.waitpid(child, 0)[1] != 0
    return complaints[-1].removeprefix("FAILED ") if complaints else "it is unreadable" * has_failed


def write_trexio(path: Path, export: Export) -> None:
    """Raises OSError unless the file is whole."""
    if not trexio.pytr.trexio_has_backend(trexio.TREXIO_HDF5):
        raise CalculationError(
            "this trexio was built without HDF5; install HDF5's headers and then trexio again, or "
            "export as .txt"
        )
    path.unlink(missing_ok=True)  # TREXIO would add to what a kill has left
    if complaint := _complaints_of_writing(path, export):
        with path.open("ab") as file:  # which shows the cause, if that is the disk
            file.write(bytes(1 << 22))
        raise OSError(0, f"TREXIO could not write the file: {complaint}")
