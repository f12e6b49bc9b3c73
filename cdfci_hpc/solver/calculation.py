"""The one solver loop: move, look at the user's limits, and at the end report."""

import contextlib
import dataclasses
import math
import time
from collections.abc import Callable
from typing import cast

import numpy as np

from cdfci_hpc import machine
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.model import Hamiltonian
from cdfci_hpc.job.settings import Settings
from cdfci_hpc.solver.goal import Goal
from cdfci_hpc.solver.greedy import Greedy
from cdfci_hpc.solver.method import Method, Root, Standing
from cdfci_hpc.solver.problem import Problem
from cdfci_hpc.solver.properties import density, describe, pt2
from cdfci_hpc.solver.result import Result, StateResult, Status
from cdfci_hpc.solver.runtime.engine import Engine, Stop
from cdfci_hpc.solver.state.snapshot import Snapshot
from cdfci_hpc.solver.sweep.search import Search

_SPIN_SLACK = 0.1


class Calculation:
    def __init__(
        self,
        hamiltonian: Hamiltonian,
        settings: Settings,
        engine: Engine,
        saved: Snapshot | None = None,
    ) -> None:
        self.settings, self.engine = settings, engine
        self.earlier_seconds: float = saved.facts["seconds"] if saved else 0.0
        self._began = time.monotonic() - self.earlier_seconds
        engine.check_cores()
        is_greedy = settings.solver.method == "greedy"
        if is_greedy and engine.team.size > 1:
            raise InputError("solver.method: greedy takes one step at a time, and runs on one rank")
        if settings.solver.density_matrices:
            needed = (2 * settings.state.count + 1) * density.two_particle_bytes(hamiltonian.norb)
            machine.check_room(needed, engine.memory, "the density matrices")
        reference = np.array(saved.facts["reference"], np.uint64) if saved else None
        self.problem = problem = Problem(hamiltonian, settings.state, engine, reference)
        self.is_cut_short = False
        """By a signal or by the clock, so that running again would add something."""
        self.method: Method
        if saved:
            self.method = (Greedy if is_greedy else Search).resumed(problem, saved)
        else:
            self.method = search = Search(problem)
            if is_greedy:
                while not search.is_decided and not search.advance(Goal(settings.solver.tolerance)):
                    engine.poll()
                self.method = Greedy.started(search)
        self.standing: Standing = self.method.standing()
        self.resumed_at = self.progress if saved else None

    @property
    def progress(self) -> tuple[int, list[float]]:
        """Changes with every step and every survey, and so whenever a save would add something."""
        return self.standing.steps, self.standing.surveyed

    @property
    def seconds(self) -> float:
        """Over all the runs that led here."""
        return time.monotonic() - self._began

    def _goal(self) -> Goal:
        solver = self.settings.solver
        return Goal(
            solver.tolerance,
            None if solver.target_energy is None else solver.target_energy - self.problem.offset,
            solver.epsilon,
            math.inf
            if solver.max_iterations is None
            else solver.max_iterations - self.standing.steps,
            solver.pt2,
            solver.pt2_epsilon,
        )

    def _at_a_limit(self) -> bool:
        target = self.settings.solver.target_energy
        is_low_enough = target is not None and self.standing.energies[0] <= target
        return is_low_enough or self._goal().steps <= 0

    def run(self, after_move: Callable[[], None] = lambda: None) -> Status:
        """The wavefunction can be saved in `after_move`, and after the return."""
        try:
            while not self._at_a_limit():
                self.engine.poll()
                if status := self.method.advance(self._goal()):
                    return cast(Status, status)
                self.standing = self.method.standing()
                after_move()
        except Stop as stop:
            self.is_cut_short = True
            return cast(Status, stop.status)
        finally:
            self.standing = self.method.standing()
        return "stopped"

    def snapshot(self) -> Snapshot:
        """Every member of the team must call this."""
        with self.engine.undisturbed():
            snapshot = self.method.snapshot()
        facts = {
            "seconds": self.seconds,
            "iterations": self.standing.steps,
            "reference": self.problem.reference.tolist(),
            "nelec": list(self.problem.nelec),
        }
        return dataclasses.replace(snapshot, facts=snapshot.facts | facts)

    def _plain_states(self, snapshot: Snapshot) -> list[StateResult]:
        symmetry = self.problem.hamiltonian.symmetry
        sectors = [(snapshot.sectors[n].facts, column) for n, column in snapshot.facts["states"]]
        energies = [facts["energies"][column] for facts, column in sectors]
        return [
            StateResult(
                energy,
                error if math.isfinite(error) else None,
                (energy - energies[0]) * describe.EV_PER_HARTREE,
                symmetry.name(facts["irrep"]),
            )
            for energy, error, (facts, _) in zip(
                energies, self.standing.errors, sectors, strict=True
            )
        ]

    def _describe(self, states: list[StateResult], roots: list[Root]) -> None:
        """Cheapest first, so that a limit on the time leaves out the least."""
        for sweep in {root.sweep for root in roots}:
            sweep.psi.drop_momentum()
        solver = self.settings.solver
        with self.engine.undisturbed(by_time_only=True):
            states[:] = map(describe.with_spin, states, roots)
        try:
            for n, root in enumerate(roots):
                with (
                    contextlib.nullcontext()
                    if solver.density_matrices
                    else self.engine.undisturbed(by_time_only=True)
                ):
                    states[n] = describe.with_densities(
                        states[n], root, roots[0], solver.density_matrices
                    )
            for root in roots if solver.pt2 else []:
                pt2.complete(root.sweep, self._goal())
        finally:
            for n, root in enumerate(roots if solver.pt2 else []):
                states[n] = dataclasses.replace(
                    states[n], pt2=pt2.report(root.sweep, root.column, states[n].energy)
                )

    def _warnings(self, states: list[StateResult]) -> list[str]:
        h, asked = self.problem.hamiltonian, self.settings.state
        warnings = []
        for number, state in enumerate(states, 1):
            if state.spin_square is None or state.multiplicity is None:
                continue
            multiplicity = asked.multiplicity or state.multiplicity
            if abs(state.spin_square - (multiplicity**2 - 1) / 4) > _SPIN_SLACK:
                warnings.append(
                    f"state {number} has <S^2> = {state.spin_square:.3f}, but multiplicity "
                    f"{multiplicity} means {(multiplicity**2 - 1) / 4:g}"
                )
        if asked.irrep is None and h.stated_irrep not in (None, states[0].irrep):
            warnings.append(
                f"the file says ISYM={h.stated_irrep}, but the lowest state has irrep "
                f"{states[0].irrep}; set state.irrep to choose"
            )
        return warnings

    def result(self, status: Status) -> Result:
        snapshot = self.snapshot()
        states = self._plain_states(snapshot)
        with self.engine.undisturbed():
            warnings = [
                *self.problem.hamiltonian.notes,
                *self.method.warnings,
                *self.method.open_doubts(),
            ]
        try:
            if status != "interrupted":
                with self.engine.undisturbed(by_time_only=True):
                    roots = self.method.roots()
                self._describe(states, roots)
        except Stop as stop:
            status, self.is_cut_short = cast(Status, stop.status), True
            warnings.append(
                "the run ended before all properties were made for its last wavefunction, so any "
                "PT2 is from an earlier stage; the same command completes them"
            )
        if self.is_cut_short and self.progress == self.resumed_at:
            warnings.append(
                "this run ended within its first move, and gained nothing; the next one needs more "
                "time or more threads"
            )
        if status == "memory_limit":
            warnings.append(
                f"the wavefunction fills {self.engine.memory / 1e9:.3g} GB; run again with more "
                "resources.memory to carry on, or set solver.pt2: true to extrapolate from here"
            )
        lowest, sector = states[0], snapshot.sectors[0].facts
        seed = next(seed for seed in self.problem.seeds if seed.irrep == sector["irrep"])
        errors = self.standing.errors
        return Result(
            status,
            lowest.energy,
            tuple(state.energy for state in states),
            max(errors) if math.isfinite(max(errors)) else None,
            self.problem.energy_of(seed.keys[0]),
            self.standing.steps,
            self.standing.determinants,
            self.seconds,
            lowest.spin_square,
            lowest.irrep,
            lowest.pt2,
            tuple(states),
            tuple(dict.fromkeys(warnings + self._warnings(states))),
        )
