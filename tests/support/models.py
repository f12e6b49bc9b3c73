"""Problems that PySCF's FCI can hold: hydrogen clusters, lattices, molecules and metals."""

import dataclasses
import itertools
import math
from dataclasses import dataclass
from typing import Any

import numpy as np
from pyscf import ao2mo, fci, gto, lo, mcscf, scf
from pyscf.data.elements import charge
from scipy.linalg import expm
from scipy.sparse.linalg import LinearOperator, eigsh

from cdfci_hpc import Hamiltonian

_D2H_OR_LESS = {"Dooh": "D2h", "Coov": "C2v", "SO3": "D2h"}
_SPIN_PENALTY = 0.25
"""Lifts the next spin by half a hartree or more."""
_CHARGING = 0.25
"""Hartree. A transfer never pays between the fragments here, and with this it surely does not."""


@dataclass(frozen=True)
class Model:
    h1e: Any
    eri: Any
    nelec: tuple[int, int]
    ecore: float = 0.0
    orbsym: Any = None
    """In PySCF's numbers."""

    @property
    def norb(self) -> int:
        return len(self.h1e)

    @property
    def determinants(self) -> int:
        return math.prod(math.comb(self.norb, n) for n in self.nelec)

    def hamiltonian(self) -> Hamiltonian:
        labels = None if self.orbsym is None else [int(irrep) + 1 for irrep in self.orbsym]
        return Hamiltonian.from_arrays(self.h1e, self.eri, self.nelec, self.ecore, labels)

    def rotated(self, rotation: Any) -> "Model":
        eri = ao2mo.restore(
            1, ao2mo.full(ao2mo.restore(8, self.eri, self.norb), rotation), self.norb
        )
        return Model(rotation.T @ self.h1e @ rotation, eri, self.nelec, self.ecore)

    def scrambled(self, rng: np.random.Generator) -> "Model":
        """By a little or by a lot."""
        angles = rng.normal(size=(self.norb,) * 2) * rng.choice([0.05, 0.2, 1.0])
        return self.rotated(expm(angles - angles.T))

    def with_spin(self, unpaired: int) -> "Model":
        total = sum(self.nelec)
        return dataclasses.replace(self, nelec=((total + unpaired) // 2, (total - unpaired) // 2))

    def lowest_energy(self, is_of_lowest_spin: bool = False, irrep: int | None = None) -> float:
        """By Lanczos from a random start, which no symmetry can trap, with PySCF's H c."""
        norb, nelec, ms = self.norb, self.nelec, (self.nelec[0] - self.nelec[1]) / 2
        h2e = fci.direct_spin1.absorb_h1e(self.h1e, self.eri, norb, nelec, 0.5)
        links = [fci.cistring.gen_linkstr_index_trilidx(range(norb), n) for n in nelec]
        places = np.arange(self.determinants)
        if irrep is not None:
            allowed = fci.direct_spin1_symm.sym_allowed_indices(nelec, self.orbsym, irrep)
            places = np.hstack(allowed)

        def product(part: Any) -> Any:
            c = np.zeros(self.determinants)
            c[places] = part
            b = fci.direct_spin1.contract_2e(h2e, c, norb, nelec, links).ravel()
            if is_of_lowest_spin:
                square = fci.spin_op.contract_ss(c, norb, nelec).ravel()
                b += _SPIN_PENALTY * (square - ms * (ms + 1) * c)
            return b[places]

        operator = LinearOperator((len(places),) * 2, product, dtype=float)
        start = np.random.default_rng(0).normal(size=len(places))
        found = eigsh(operator, 1, which="SA", v0=start, ncv=min(60, len(places)), tol=1e-9)
        return float(found[0][0] + self.ecore)


@dataclass(frozen=True)
class System:
    canonical: Model
    localized: Model


def molecule(atoms: Any, basis: str, active: tuple[int, int] | None = None, **more: Any) -> System:
    """`active` has the electrons and the orbitals. Those are localised all together."""
    mol = gto.M(atom=atoms, basis=basis, symmetry=True, verbose=0, **more)
    mol.build(symmetry_subgroup=_D2H_OR_LESS.get(mol.topgroup))
    mf = scf.RHF(mol).run(chkfile=None)
    electrons, norb = active or (mol.nelectron, mol.nao)
    mc = mcscf.CASCI(mf, norb, electrons)
    orbitals = mf.mo_coeff[:, mc.ncore : mc.ncore + norb]
    orbsym = mf.get_orbsym()[mc.ncore : mc.ncore + norb]
    h1e, ecore = mc.get_h1eff()
    model = Model(h1e, ao2mo.restore(1, mc.get_h2eff(), norb), mc.nelecas, ecore, orbsym)
    local = lo.orth_ao(mol, "lowdin") if active is None else lo.cholesky_mos(orbitals)
    return System(model, model.rotated(orbitals.T @ mf.get_ovlp() @ local))


def hydrogen(shape: str, count: int, spacing: float, basis: str = "sto-3g") -> System:
    """A "chain", a "ring", or a "sheet" of two rows. The spacing is in angstrom."""
    radius, turn = spacing / (2 * math.sin(math.pi / count)), 2 * math.pi / count
    places: Any = {
        "chain": [(0, 0, n * spacing) for n in range(count)],
        "ring": [
            (radius * math.cos(n * turn), radius * math.sin(n * turn), 0) for n in range(count)
        ],
        "sheet": [(n % 2 * spacing * 3**0.5 / 2, n * spacing / 2, 0) for n in range(count)],
    }[shape]
    return molecule([("H", place) for place in places], basis, spin=count % 2)


def hubbard(width: int, length: int, u: float, electrons: int) -> System:
    """Periodic, with t = 1."""
    sites = np.arange(width * length).reshape(width, length)
    hopping, eri = np.zeros((sites.size,) * 2), np.zeros((sites.size,) * 4)
    for axis, step in itertools.product((0, 1), (1, -1)):
        hopping[sites, np.roll(sites, step, axis)] = -1
    np.fill_diagonal(hopping, 0)
    eri[(sites.ravel(),) * 4] = u
    model = Model(hopping, eri, ((electrons + 1) // 2, electrons // 2))
    return System(model.rotated(np.linalg.eigh(hopping)[1]), model)


def anderson(baths: int, u: float, hopping: float = 0.5) -> Model:
    """One half-filled impurity at the end of a chain with t = 1, in the chain's own levels."""
    angles = np.pi * np.arange(1, baths + 1) / (baths + 1)
    h1e, eri = np.diag([-u / 2, *(-2 * np.cos(angles))]), np.zeros((baths + 1,) * 4)
    h1e[0, 1:] = h1e[1:, 0] = hopping * math.sqrt(2 / (baths + 1)) * np.sin(angles)
    eri[0, 0, 0, 0] = u
    return Model(h1e, eri, (baths // 2 + 1, (baths + 1) // 2))


def valence_model(atoms: Any, electrons: int, shells: tuple[str, ...]) -> System:
    """The valence `shells` of some atoms in 6-31G, around the shells that lie below those. The
    orbitals are the atoms' own, orthogonalised, so that no SCF with several solutions comes in."""
    mol = gto.M(atom=atoms, basis="6-31g", spin=None, verbose=0)
    atomic, members = lo.orth_ao(mol, "meta_lowdin"), mol.search_ao_label(list(shells))
    below = {True: ("1s", "2s", "2p", "3s", "3p"), False: ("1s", "2s")}
    labels = enumerate(mol.ao_labels(fmt=False))
    core = atomic[:, [n for n, (_, name, shell, _) in labels if shell in below[charge(name) > 18]]]
    valence, field = atomic[:, members], scf.hf.get_veff(mol, 2 * core @ core.T)
    bare = scf.hf.get_hcore(mol)
    h1e = valence.T @ (bare + field) @ valence
    ecore = mol.energy_nuc() + np.vdot(core @ core.T, 2 * bare + field)
    eri = ao2mo.restore(1, ao2mo.full(mol, valence), len(h1e))
    return _with_canonical(Model(h1e, eri, ((electrons + 1) // 2, electrons // 2), ecore))


def _with_canonical(local: Model) -> System:
    """Those of a mean field in which all orbitals are filled alike."""
    field = np.einsum("pqrr->pq", local.eri) - np.einsum("prrq->pq", local.eri) / 2
    fock = local.h1e + field * sum(local.nelec) / local.norb
    return System(local.rotated(np.linalg.eigh(fock)[1]), local)


def metal_dimer(element: str, length: float, electrons: int, shells: tuple[str, ...]) -> System:
    return valence_model([(element, (0, 0, z)) for z in (0, length)], electrons, shells)


def hund_cluster(shells: list[int], electrons: int, hopping: float, seed: int) -> System:
    """Sites with so many orbitals each, Kanamori's repulsion with U = 0.3 and J = 0.03 hartree, a
    random crystal field, and random hopping of this size between all of them."""
    rng, site = np.random.default_rng(seed), np.repeat(np.arange(len(shells)), shells)
    one, is_same = np.eye(len(site)), site[:, None] == site
    h1e = rng.normal(size=one.shape) * np.where(is_same, 0.005, hopping)
    # Each site's level is where it would be half filled.
    h1e = (h1e + h1e.T) / math.sqrt(2) - np.diag(0.225 * (is_same.sum(axis=1) - 1))
    eri = 0.24 * np.einsum("pq,rs,pr->pqrs", one, one, is_same)
    eri += 0.03 * sum(np.einsum(f"{x},pq->pqrs", one, one, is_same) for x in ("pr,qs", "ps,qr"))
    return _with_canonical(Model(h1e, eri, ((electrons + 1) // 2, electrons // 2)))


def pair_of(fragment: System) -> System:
    """Two copies that keep their electrons and do not interact, so that the lowest energy is
    exactly twice that of one. The canonical orbitals are spread over both."""

    def doubled(one: Model) -> Model:
        n, electrons = one.norb, sum(one.nelec)
        eri = np.zeros((2 * n,) * 4)
        eri[:n, :n, :n, :n] = eri[n:, n:, n:, n:] = one.eri
        # Adds _CHARGING * (electrons on the first copy - its own)^2, and the same for the second.
        own = np.kron(np.eye(2), np.ones((n, n)))
        eri += 2 * _CHARGING * np.einsum("pq,rs,pr->pqrs", np.eye(2 * n), np.eye(2 * n), own)
        h1e = np.kron(np.eye(2), one.h1e + _CHARGING * (1 - 2 * electrons) * np.eye(n))
        return Model(h1e, eri, (electrons,) * 2, 2 * (one.ecore + _CHARGING * electrons**2))

    spread = np.kron([[1, 1], [1, -1]], np.eye(fragment.canonical.norb)) / math.sqrt(2)
    return System(doubled(fragment.canonical).rotated(spread), doubled(fragment.localized))
