"""What a molecule's result gains from its stored states: orbitals in words, NEVPT2 and spin-orbit
levels. The first rank does it alone, once the solver's memory is free."""

import contextlib
import dataclasses
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pyscf import lib

from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.active.atoms import in_words
from cdfci_hpc.hamiltonian.basis.described import rebuilt
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.hamiltonian.molecule import new_mean_field, with_symmetry
from cdfci_hpc.job.active import ActiveChoice
from cdfci_hpc.job.schema import Job
from cdfci_hpc.report import words
from cdfci_hpc.runtime.interrupts import Stop, Supervisor
from cdfci_hpc.runtime.runtime import Runtime, blas_threads
from cdfci_hpc.solver.nevpt2.correction import Corrector, Passes
from cdfci_hpc.solver.properties.between import PlainStates, natural_transitions
from cdfci_hpc.solver.properties.result import ActiveOrbital, Limit, Transition
from cdfci_hpc.solver.spin_orbit import state_interaction
from cdfci_hpc.solver.tuning import InWords
from cdfci_hpc.store import checkpoint, results
from cdfci_hpc.store.activity import write_activity
from cdfci_hpc.store.files import write_json
from cdfci_hpc.store.loading import read_state
from cdfci_hpc.store.nevpt2 import read_passes, write_passes

_LEAST_SAVED = 5.0
"""Seconds of work."""


class _Saver(Supervisor):
    """Keeps nevpt2.h5 current."""

    def __init__(
        self, outer: Supervisor, runtime: Runtime, folder: Path, every: float, source: Any
    ) -> None:
        self._outer, self._runtime, self._folder = outer, runtime, folder
        self._every, self._source = every, source
        self.passes = Passes(*read_passes(folder, source))
        self._saved = self._shown = time.monotonic()
        self._passes_saved = len(self.passes.finished)

    def tick(self) -> None:
        self._outer.tick()
        if time.monotonic() > self._shown + 1:
            write_activity(self._folder, self._runtime.activity, None)
            self._shown = time.monotonic()

    def is_interrupted(self) -> bool:
        return self._outer.is_interrupted()

    def is_save_due(self) -> bool:
        return time.monotonic() > self._saved + self._every

    def save(self, is_last: bool = False) -> None:
        """While a pass uses up its sums, the file that holds them stays."""
        if self.passes.task is None and len(self.passes.finished) == self._passes_saved:
            return
        if is_last or time.monotonic() > self._saved + min(_LEAST_SAVED, self._every):
            try:
                write_passes(self._folder, self._source, self.passes.finished, self.passes.task)
                self._passes_saved = len(self.passes.finished)
            except OSError as error:
                words.warn(f"{self._folder}: NEVPT2 cannot be saved ({error.strerror})")
            self._saved = time.monotonic()


class Additions:
    def __init__(self, folder: Path, job: Job, record: dict[str, Any], runtime: Runtime) -> None:
        self.folder, self.job, self.record, self.runtime = folder, job, record, runtime
        self.states: list[dict[str, Any]] = record["states"]

    def _warn(self, text: str) -> None:
        self.record["warnings"] = list(dict.fromkeys([*self.record["warnings"], text]))

    def _stored(self, number: int) -> Any:
        return read_state(self.folder, self.record["iterations"], number)

    def _active_orbitals(self, h: BaseHamiltonian, mol: Any, plain: PlainStates) -> None:
        assert h.orbitals is not None and self.job.molecule is not None
        densities = [plain.between(n, n).sum(axis=0) for n in range(len(self.states))]
        occupations, vectors = (x[..., ::-1] for x in np.linalg.eigh(np.mean(densities, axis=0)))
        atoms = in_words(mol, h.orbitals.coefficients[0] @ vectors)
        found = list(map(ActiveOrbital, occupations.tolist(), atoms))
        self.record["active_orbitals"] = list(map(dataclasses.asdict, found))
        choice = self.job.molecule.active
        is_chosen = isinstance(choice, ActiveChoice) and not choice.natural
        idle = [own for own in found if abs(own.occupation - 1) > 1 - InWords.IDLE]
        if idle and (is_chosen or self.job.orbitals == "casscf"):
            listed = "; ".join(f"{own.occupation:.4f} on {own.atoms}" for own in idle[:4])
            self._warn(
                f"the active space has orbitals that are all but full or empty ({listed}), so it "
                "may not be the one that was meant; choose others with molecule.active"
            )

    def _describe(self, h: BaseHamiltonian) -> None:
        assert h.orbitals and h.orbitals.molecule and self.job.molecule
        plain, mol = (
            PlainStates(self.runtime, InWords.COEFFICIENTS),
            rebuilt(h.orbitals.molecule),
        )
        for number in range(len(self.states)):
            plain.add(self._stored(number))
        if self.job.molecule.active:
            self._active_orbitals(h, mol, plain)
        for number, state in enumerate(self.states[1:], 1):
            weights, *pairs = natural_transitions(plain.between(number, 0))
            count = np.count_nonzero(weights[:3] > InWords.LEAST_TRANSITION)
            named = (in_words(mol, h.orbitals.coefficients[0] @ own[:, :count]) for own in pairs)
            state["transitions"] = [
                *map(dataclasses.asdict, map(Transition, weights.tolist(), *named))
            ]

    @contextlib.contextmanager
    def _saving(self) -> Iterator[Passes]:
        interrupts, solver = self.runtime.interrupts, self.job.solver
        source = [self.record["iterations"], list(self.record["energies"]), solver.tolerance]
        given = self.runtime, self.folder, self.job.checkpoint.every, source
        saver = _Saver(interrupts.supervisor, *given)
        try:
            with interrupts.supervised(saver, time.monotonic() + interrupts.seconds_left):
                yield saver.passes
        except Stop:
            saver.save(is_last=True)
            raise
        finally:
            write_activity(self.folder, None, None)

    def _nevpt2(self, h: BaseHamiltonian) -> None:
        assert h.orbitals and h.orbitals.molecule and self.job.molecule
        mol, tolerance = with_symmetry(rebuilt(h.orbitals.molecule)), self.job.solver.tolerance
        with self._saving() as passes:
            corrector = Corrector(new_mean_field(mol, self.job.molecule), h, self.runtime, passes)
            for number, state in enumerate(self.states):
                limit, error = Limit(**state["limit"]), state["estimated_error"]
                error = max(tolerance if error is None else error, state["energy"] - limit.energy)
                found = corrector.of(number, self._stored(number), limit, error, tolerance)
                state["nevpt2"] = dataclasses.asdict(found)
                if found.intruders:
                    self._warn(
                        f"NEVPT2 of state {number + 1} has {found.intruders} intruder states, "
                        "whose terms are added to its uncertainty; if a tighter solver.tolerance "
                        "leaves them, enlarge molecule.active"
                    )

    def _diagonal(self) -> list[float]:
        """Their errors and strong contraction part the states of a term, so they get their mean."""
        limits = np.array([state["limit"]["energy"] for state in self.states])
        totals = (
            np.array([own["nevpt2"]["total"] for own in self.states]) if self.job.nevpt2 else limits
        )
        spins, found = np.array([state["multiplicity"] for state in self.states]), []
        most = InWords.PARTED + 2 * self.job.solver.tolerance
        for number, state in enumerate(self.states):
            size, gaps = state.get("degeneracy") or 1, np.abs(limits - limits[number])
            is_partner = (gaps <= most) & (spins == spins[number])
            if is_partner.sum() < size:
                self._warn(
                    f"spin-orbit coupling needs all {size} partners of a term, at one energy; "
                    "choose state.count to hold whole terms, and use `orbitals: casscf`"
                )
            shared = totals[is_partner] if is_partner.sum() == size else totals[number]
            found.append(float(shared.mean()))
        return found

    def _spin_orbit(self) -> None:
        multiplicities = [state["multiplicity"] for state in self.states]
        if None in multiplicities:
            raise CalculationError(
                f"{self.folder}: spin_orbit needs pure spins, which state "
                f"{multiplicities.index(None) + 1} lacks; tighten solver.tolerance"
            )
        errors = [state["limit"]["uncertainty"] for state in self.states]
        stored = [self._stored(number) for number in range(len(self.states))]
        given = multiplicities, self._diagonal(), None if None in errors else max(errors)
        found = state_interaction(stored, *given, self.runtime)
        self.record["spin_orbit"] = dataclasses.asdict(found)

    def _write(self) -> None:
        try:
            write_json(self.folder / results.RESULT, self.record)
        except OSError as error:
            raise CalculationError(
                f"{self.folder}: the result cannot be written ({error.strerror})"
            ) from None

    def _hamiltonian(self, path: Path) -> BaseHamiltonian:
        with checkpoint.opened(path, self.runtime.budget.memory) as stored:
            return stored.hamiltonian

    def add(self) -> None:
        job, threads = self.job, self.runtime.budget.threads
        paths = checkpoint.candidates(self.folder)
        h = (
            checkpoint.with_newest_whole(paths, self._hamiltonian, lambda *_: None)
            if paths
            else None
        )
        if not (h and h.restricted and h.orbitals and h.orbitals.molecule):
            if job.nevpt2 or job.spin_orbit:
                raise InputError(
                    f"{self.folder} has no checkpoint in restricted orbitals with its basis, which "
                    "nevpt2 and spin_orbit need; run again with --fresh"
                )
            return
        with lib.with_omp_threads(threads), blas_threads(threads):
            with contextlib.suppress(MemoryError), blas_threads(1):
                self._describe(h)
            if job.nevpt2 and not all(state.get("nevpt2") for state in self.states):
                self._nevpt2(h)
                self._write()
                (self.folder / results.NEVPT2_PASSES).unlink(missing_ok=True)
            if job.spin_orbit:
                self._spin_orbit()
        self._write()
