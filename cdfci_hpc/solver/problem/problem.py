"""A Hamiltonian with the state that is wanted of it: electrons by spin, sectors, and tables."""

import copy
import functools
import math
from collections import Counter
from dataclasses import dataclass

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.arrays import Array, Floats, Keys, pack_keys, unpack_keys
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian import terms
from cdfci_hpc.hamiltonian.line import with_line
from cdfci_hpc.hamiltonian.model import BaseHamiltonian, Operations
from cdfci_hpc.hamiltonian.operations import operations_of
from cdfci_hpc.job.settings import State
from cdfci_hpc.kernel.library import Control
from cdfci_hpc.kernel.tables import Description, Tables
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.solver.problem import start
from cdfci_hpc.solver.problem.recoupling import Recoupling, recoupling_of
from cdfci_hpc.solver.problem.spin import most_unpaired
from cdfci_hpc.solver.tuning import Start

WORKING_ROOM = 12_000_000
"""Bytes that even a small calculation needs beside its tables."""


class TooFewStates(InputError):
    def __init__(self, wanted: int, available: int) -> None:
        super().__init__(wanted, available)
        self.wanted, self.available = wanted, available

    def __str__(self) -> str:
        return f"state: {self.wanted} wanted, but there are only {self.available} such states"


@dataclass(frozen=True)
class Seed:
    """A sector, and the determinants that it starts from."""

    irrep: int
    spin_flip: int
    keys: Keys


def electrons_for(h: BaseHamiltonian, state: State) -> tuple[int, int]:
    """A multiplicity is solved at Ms = S, where no lower spin exists."""
    total, nelec = sum(h.nelec), h.nelec
    if state.multiplicity is not None:
        unpaired = state.multiplicity - 1
        if (total - unpaired) % 2 or unpaired > most_unpaired(h.norb, nelec):
            raise InputError(
                f"state.multiplicity: {state.multiplicity} is impossible for {total} electrons "
                f"in {h.norb} orbitals"
            )
        if not h.restricted:
            raise InputError(
                "state.multiplicity: unrestricted integrals do not say how their alpha and beta "
                "orbitals overlap, so the spin is unknown; leave it out, and set MS2"
            )
        if abs(nelec[0] - nelec[1]) != unpaired:
            nelec = (total + unpaired) // 2, (total - unpaired) // 2
    if state.determinant is None:
        return nelec
    strings = (state.determinant.alpha, state.determinant.beta)
    counts = len(strings[0]), len(strings[1])
    if any(len(set(s)) != len(s) or max(s, default=0) > h.norb for s in strings):
        raise InputError(f"state.determinant: needs distinct orbitals from 1 to {h.norb}")
    if counts != nelec and (state.multiplicity or not h.restricted or sum(counts) != total):
        raise InputError(f"state.determinant: needs {nelec[0]} alpha and {nelec[1]} beta orbitals")
    return counts


def _determinant_count(strings: list[Counter[int]], irrep: int) -> int:
    return sum(n * strings[1][string_irrep ^ irrep] for string_irrep, n in strings[0].items())


def _as_keys(occupations: Array) -> Keys:
    return pack_keys(occupations.reshape(len(occupations), 2, occupations.shape[1] // 2))


class Problem:
    def __init__(
        self,
        hamiltonian: BaseHamiltonian,
        state: State,
        runtime: Runtime,
        reference: Keys | None = None,
        irreps: set[int] | None = None,
        breadth: int = 1,
    ) -> None:
        """With `irreps`, the sectors of all others are left out."""
        if state.irrep and terms.parse(state.irrep):
            hamiltonian = with_line(hamiltonian)
        self.hamiltonian, self.state, self.runtime = hamiltonian, state, runtime
        self.nelec = electrons_for(hamiltonian, state)
        self.flip = hamiltonian.restricted and self.nelec[0] == self.nelec[1]
        self.diagonal = start.Diagonal(hamiltonian)
        self._strings = [start.string_counts(hamiltonian.symmetry.irreps, n) for n in self.nelec]
        self._irreps = irreps
        self._aufbau: dict[int, Keys] = {}
        self.breadth = breadth
        """By this factor a search starts from more determinants, and follows more spare states."""
        self.seeds = self._find_seeds()
        """One for each sector that the wanted states may lie in, lowest determinant first."""
        if reference is None:
            reference = self._reference_near(self.seeds[0].keys[0])
        self.reference = reference
        self.offset = float(runtime.comm.bcast_array(np.array([self.energy_of(self.reference)]))[0])
        """The energy of the reference, which the kernel's energies are relative to."""
        self.energy_below: Floats | None = None
        """Kept here for `screening`, which makes it."""
        self._tables: dict[float, Tables] = {}
        self._is_searched = True
        self._recouplings: dict[int, Recoupling | None] = {}

    def for_state(self, state: State) -> "Problem":
        """With the same electrons, reference and tables."""
        if state == self.state:
            return self
        other = copy.copy(self)
        other.state, other._recouplings = state, {}
        other.seeds = other._find_seeds()
        return other

    def start_from_aufbau(self, occupations: Floats, per_irrep: int) -> None:
        """As well as from the lowest determinants. The occupations are by spin orbital."""
        found = start.aufbau_determinants(
            self.diagonal, occupations, self.nelec, per_irrep, self.flip
        )
        self._aufbau = self.runtime.comm.bcast({n: _as_keys(pool) for n, pool in found.items()})

    def aufbau(self, seed: Seed) -> Keys:
        keys = self._aufbau.get(seed.irrep, seed.keys[:0])
        return keys[(keys[:, 0] != keys[:, 1]).any(axis=1)] if seed.spin_flip < 0 else keys

    def in_orbitals(self, hamiltonian: BaseHamiltonian, is_searched: bool) -> "Problem":
        """For orbitals so close to these that the seeds and the reference still serve.

        Unless it `is_searched`, its tables lack the sorted lists, and no selection can be made.
        """
        other = copy.copy(self)
        other._is_searched = is_searched
        vars(other).pop("operations", None)
        other.hamiltonian, other.diagonal = hamiltonian, start.Diagonal(hamiltonian)
        other.offset, other.energy_below, other._tables = other.energy_of(self.reference), None, {}
        return other

    @functools.cached_property
    def operations(self) -> Operations | None:
        """The first call is a collective one."""
        return self.runtime.comm.on_rank_zero(lambda: operations_of(self.hamiltonian))

    def recoupling(self, irrep: int) -> Recoupling | None:
        """Of the lowest determinant in this irrep."""
        if irrep not in self._recouplings:
            h, key = self.hamiltonian, next(s.keys[:1] for s in self.seeds if s.irrep == irrep)
            own = recoupling_of(h, self.diagonal, unpack_keys(key, h.norb)[0])
            self._recouplings[irrep] = self.runtime.comm.bcast(own)
        return self._recouplings[irrep]

    def closed_shells(self) -> Keys:
        """The reference, and the SCF's determinant where that is another."""
        shell = start.hartree_fock_shell(self.hamiltonian, self.nelec[0])
        keys = self.reference[None]
        if shell is not None and not np.array_equal(own := _as_keys(shell), keys):
            keys = np.concatenate([keys, own])
        return self.runtime.comm.bcast(keys)

    def dimension(self, irrep: int, spin_flip: int) -> int:
        count = _determinant_count(self._strings, irrep)
        closed_shells = (irrep == 0) * self._strings[0].total()
        return (count + spin_flip * closed_shells) // 2 if spin_flip else count

    def states_in(self, irrep: int, spin_flip: int) -> int:
        """How many states of the wanted spin a sector holds."""
        if self.state.multiplicity is None:
            return self.dimension(irrep, spin_flip)
        return self.states_of_spin(irrep, 0.0)

    def states_of_spin(self, irrep: int, excess: float) -> int:
        """With S^2 - |Ms|(|Ms| + 1) = excess: the determinants at Ms = S, less those at S + 1."""
        fewer, more = sorted(self.nelec)
        raised = next(n for n in range(fewer + 1) if n * (n + more - fewer + 1) == excess)

        def determinants(n: int) -> int:
            if n > fewer:
                return 0
            irreps, nelec = self.hamiltonian.symmetry.irreps, (more + n, fewer - n)
            return _determinant_count([start.string_counts(irreps, k) for k in nelec], irrep)

        return determinants(raised) - determinants(raised + 1)

    @property
    def longest_column(self) -> int:
        """No determinant is coupled to more than this many others."""
        return (1 + sum(n * (self.hamiltonian.norb - n) for n in self.nelec)) ** 2 // 2 + 1

    @property
    def column_length(self) -> int:
        """Roughly how many determinants H couples to one."""
        return 1 + 2 * self.longest_column // (3 * len(set(self.hamiltonian.symmetry.irreps)))

    @property
    def lowest_spin_square(self) -> float:
        ms = abs(self.nelec[0] - self.nelec[1]) / 2
        return ms * (ms + 1)

    def energy_of(self, key: Keys) -> float:
        return float(self.diagonal.energies_of(key[None])[0])

    def _given_determinant(self) -> Array | None:
        if (given := self.state.determinant) is None:
            return None
        occupied = np.zeros((2, self.hamiltonian.norb), bool)
        for spin, orbitals in enumerate((given.alpha, given.beta)):
            occupied[spin, np.array(orbitals, int) - 1] = True
        return occupied.reshape(1, -1)

    def given_key(self) -> Keys:
        """Of `state.determinant`, as one row."""
        given = self._given_determinant()
        assert given is not None
        return _as_keys(given)

    def _pools(self, per_irrep: int) -> dict[int, Array]:
        given = self._given_determinant()
        if given is not None and self.state.count == 1:
            return {int(self.diagonal.irrep(given)[0]): given}
        if math.prod(counts.total() for counts in self._strings) <= Start.LISTED:
            pools = start.all_determinants(self.diagonal, self.nelec, self.flip)
            pools = {i: p[: max(per_irrep, Start.DIAGONALISED)] for i, p in pools.items()}
        else:
            pools = start.lowest_determinants(self.diagonal, self.nelec, per_irrep, self.flip)
        if given is None:
            return pools
        return {i: pool for i, pool in pools.items() if i == self.diagonal.irrep(given)[0]}

    @property
    def wanted_lambda(self) -> int | None:
        """Lambda, if the state is named by its term."""
        term = self.state.irrep and terms.parse(self.state.irrep)
        return term[1] if term else None

    def _irrep_name(self, asked: str) -> str:
        if (term := terms.parse(asked)) is None:
            return asked
        assert self.hamiltonian.line is not None
        names = {abelian: name for name, abelian in self.hamiltonian.line.abelian.items()}
        if term[0] not in names:
            rule = "every term has g or u" if "Ag" in names else "no term has g or u"
            raise InputError(f"state.irrep: there is no {asked!r}; in this molecule {rule}")
        return names[term[0]]

    def _find_seeds(self) -> list[Seed]:
        state, symmetry = self.state, self.hamiltonian.symmetry
        pools = self._pools(Start.PER_IRREP * self.breadth**2 + Start.PER_STATE * state.count)
        if self._irreps is not None:
            pools = {i: pool for i, pool in pools.items() if i in self._irreps}
        if state.irrep is not None:
            wanted = symmetry.resolve(self._irrep_name(state.irrep))
            pools = {i: pool for i, pool in pools.items() if symmetry.named_part(i) == wanted}
        parities = (0,) if not self.flip else (1,) if state.multiplicity else (1, -1)
        seeds = []
        for irrep, pool in pools.items():
            keys = _as_keys(pool)
            is_open = (keys[:, 0] != keys[:, 1]).any(axis=1)
            for spin_flip in parities:
                if len(chosen := keys[is_open] if spin_flip < 0 else keys):
                    seeds.append(Seed(irrep, spin_flip, chosen))
        seeds.sort(key=lambda seed: symmetry.name(seed.irrep) != self.hamiltonian.stated_irrep)
        seeds.sort(key=lambda seed: round(self.energy_of(seed.keys[0]), 9))
        order = self.runtime.comm.bcast_array(
            np.array([[s.irrep, s.spin_flip] for s in seeds], np.int64)
        )
        seeds.sort(key=lambda seed: order.tolist().index([seed.irrep, seed.spin_flip]))
        seeds = [Seed(s.irrep, s.spin_flip, self.runtime.comm.bcast_array(s.keys)) for s in seeds]
        if not seeds:
            culprit = "determinant" if state.determinant else "set of electrons"
            raise InputError(f"state.irrep: this {culprit} gives no state of irrep {state.irrep}")
        available = sum(self.states_in(seed.irrep, seed.spin_flip) for seed in seeds)
        if state.count > available:
            raise TooFewStates(state.count, available)
        return [seed for seed in seeds if self.states_in(seed.irrep, seed.spin_flip)]

    def _reference_near(self, key: Keys) -> Keys:
        """What excitations are counted from. Spin-flip symmetry needs a closed shell for that."""
        if not self.flip:
            return key
        occupied = unpack_keys(key[None], self.hamiltonian.norb)[0]
        closed = _as_keys(start.closed_shell_near(self.diagonal, occupied))
        return self.runtime.comm.bcast_array(closed[0])

    def describe(self, irrep: int, spin_excess: float) -> str:
        symmetry = self.hamiltonian.symmetry
        name = symmetry.name(irrep) if len(symmetry.names) > 1 else None
        words = [] if name is None else [f"irrep {name}"]
        if self.hamiltonian.restricted:
            words.append(f"<S^2> = {self.lowest_spin_square + spin_excess:.2f}")
        return ", ".join(words) or "of unknown spin"

    def tables(self, spin_penalty: float) -> Tables:
        if spin_penalty not in self._tables:
            h, runtime = self.hamiltonian, self.runtime
            description = Description(h, self.reference, np.array(h.symmetry.irreps), spin_penalty)
            needed = description.table_bytes + WORKING_ROOM
            machine.check_room(needed, runtime.budget.memory, "the integrals")
            buffer, fills = runtime.comm.node_buffer(description.table_bytes)
            tables = Tables(description, buffer)

            def fill(control: Control) -> None:
                if fills:
                    tables.fill(control)
                if fills and self._is_searched:
                    tables.sort(control)

            runtime.run(fill, len(buffer) // 1000)
            runtime.comm.wait_for_node()
            runtime.budget.note_fixed_bytes()
            self._tables[spin_penalty] = tables
        return self._tables[spin_penalty]

    @property
    def has_penalty(self) -> bool:
        return any(self._tables)

    def forget_tables(self) -> None:
        """They last as long as a wavefunction uses them."""
        self._tables.clear()
