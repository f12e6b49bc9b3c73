"""The methods as a checkpoint holds them: search, `greedy`, cross-check and choice of orbitals."""

import dataclasses
import functools
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from cdfci_hpc.arrays import Array, words_for
from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.library import OverBudget
from cdfci_hpc.solver.cross_check.basis import Basis
from cdfci_hpc.solver.cross_check.checked import CrossChecked
from cdfci_hpc.solver.cross_check.second_run import SecondRun
from cdfci_hpc.solver.driver.by_term import SearchByTerm, following
from cdfci_hpc.solver.driver.method import Method
from cdfci_hpc.solver.driver.search import Search
from cdfci_hpc.solver.greedy import Greedy
from cdfci_hpc.solver.orbitals.candidates import OrbitalCandidates
from cdfci_hpc.solver.orbitals.choice import OrbitalChoice
from cdfci_hpc.solver.orbitals.descent import Descent
from cdfci_hpc.solver.orbitals.progress import ChoicePhase, trial_state
from cdfci_hpc.solver.problem.goal import Guide
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.store import names, sectors, symmetries
from cdfci_hpc.store.names import ORBITAL_KINDS, name_of
from cdfci_hpc.store.tree import Column, Tree


@functools.singledispatch
def stored(method: Method) -> Tree:
    raise TypeError(f"{type(method).__name__} has no stored form")


@stored.register
def _stored_search(search: Search) -> Tree:
    metadata = names.LEDGER.stored(search.ledger)
    metadata["work"] = {name: metadata.pop(name) for name in ("wanted", "probes")}
    metadata["sectors"] = len(search.sectors)
    metadata["states"] = [[search.sectors.index(r.sector), r.column] for r in search.roots()]
    if isinstance(search, SearchByTerm):
        metadata |= {"followed": search.count, "momenta": list(search.lambdas)}
    parts = {f"sectors/{n}": sectors.stored(sector) for n, sector in enumerate(search.sectors)}
    return Tree(metadata, parts=parts)


def restored_search(problem: Problem, tree: Tree, kind: type[Search] = Search) -> Search:
    metadata, wanted = tree.metadata, problem.state.count
    problem = following(problem, metadata.get("followed", wanted))
    parts = (tree.parts[f"sectors/{n}"] for n in range(metadata["sectors"]))
    found = [sectors.restored(problem, part) for part in parts]
    search = (
        SearchByTerm(problem, found, wanted) if "followed" in metadata else kind(problem, found)
    )
    if isinstance(search, SearchByTerm):
        search.lambdas = list(metadata["momenta"])
    unrecorded = {"has_judged_selection": True}
    search.ledger = names.LEDGER.restored(unrecorded | metadata | metadata["work"])
    return search


@stored.register
def _stored_greedy(greedy: Greedy) -> Tree:
    table, ledger, (known,) = greedy.table, greedy.ledger, greedy.standing().known
    state, words = table.state, words_for(greedy.problem.hamiltonian.norb)

    def columns(
        pieces: Callable[[], Iterator[tuple[Array, ...]]], rows: int, *wanted: str
    ) -> dict[str, Array | Column]:
        def column(n: int) -> Column:
            shape, kind = ((rows, 1), np.float64) if n else ((rows, 2, words), np.uint64)
            return Column(shape, np.dtype(kind), lambda: (piece[n] for piece in pieces()))

        return {name: column(("keys", "c", "b").index(name)) for name in wanted}

    own = names.GREEDY_LEDGER.stored(ledger) | {"levels": sectors.stored_history(ledger.history)}
    metadata = {"states": [[0, 0]], "greedy": own, "table": names.GREEDY_TABLE.stored(state)}
    sector: dict[str, Any] = {"irrep": known.irrep, "spin_penalty": ledger.penalty, "parity": 0}
    sector |= {"energies": [known.energy], "energies_have_penalty": known.has_penalty}
    internal = Tree(sector, columns(table.internal, state.size, "keys", "c", "b"))
    external = Tree({}, columns(table.external, state.entries - state.size, "keys", "b"))
    return Tree(metadata, parts={"sectors/0": internal, "outer": external})


def restored_greedy(problem: Problem, tree: Tree, tolerance: float) -> Greedy:
    own, state = tree.metadata["greedy"], names.GREEDY_TABLE.restored(tree.metadata["table"])
    history = sectors.restored_history(own["levels"])
    ledger = names.GREEDY_LEDGER.restored({"next_estimate": state.steps} | own, history=history)
    greedy, outer = Greedy(problem, ledger, tolerance), tree.parts["outer"]
    table = greedy.table
    try:
        table.reserve(min(state.entries, table.state.most_entries))
        table.enter(*map(tree.parts["sectors/0"].array, ("keys", "c", "b")))
    except OverBudget:
        cause = f"too small for the {state.size:,} stored coefficients"
        raise InputError(f"resources.memory: {cause}") from None
    # With less memory than before, an even share of the external b is given up.
    room = 0.9 * table.state.most_entries - state.size
    share = min(1.0, max(0.0, room) / max(1, state.entries - state.size))
    pieces = zip(outer.pieces("keys"), outer.pieces("b"), strict=True) if outer.arrays else ()
    for keys, b in pieces:
        kept = np.argsort(-np.abs(b[:, 0]))[: int(share * len(b))] if share < 1 else slice(None)
        table.enter(keys[kept], np.zeros_like(b[kept]), b[kept])
        problem.runtime.poll()
    table.resume(state)
    return greedy


@stored.register
def stored_check(check: CrossChecked) -> Tree:
    opinion = check.opinion and names.OPINION.stored(check.opinion) | {
        "limits": [names.ESTIMATE.stored(limit) for limit in check.opinion.limits]
    }
    metadata = {
        "contest": names.CONTEST.stored(check.contest),
        "steps": check.earlier_updates,
        "need": name_of(check.correlation, names.CORRELATIONS),
        "opinion": opinion,
    }
    own = Tree(metadata)
    if run := check.second:
        tree = own.parts["run"] = stored(run.search)
        kind, reference = name_of(run.basis.kind, ORBITAL_KINDS), run.search.problem.reference
        tree.metadata.update(kind=kind, kept=run.basis.kept, unpaired=run.unpaired)
        tree.metadata.update(reference=reference.tolist())
        tree.arrays.update(rotations=run.basis.rotations, occupations=run.basis.occupations)
    if guide := check.guide:
        arrays = {"keys": guide.keys, "values": guide.values, "orbitals": guide.orbitals}
        own.parts["guide"] = Tree({"energy": guide.energy, "error": guide.error}, dict(arrays))
    return stored(check.first).with_parts(cross_check=own)


def _restored_second_run(check: CrossChecked, tree: Tree) -> SecondRun:
    found, arrays = tree.metadata, map(tree.array, ("rotations", "occupations"))
    basis = Basis(ORBITAL_KINDS[found["kind"]], next(arrays), next(arrays), found["kept"])
    given = basis, found["unpaired"], np.array(found["reference"], np.uint64)
    search = functools.partial(restored_search, tree=tree)
    return SecondRun.begun(check.wanted_problem, check.irreps, *given, search)


def restore_check(check: CrossChecked, tree: Tree) -> None:
    if (own := tree.parts.get("cross_check")) is None:  # before format 3
        return
    found = own.metadata
    check.contest, check.earlier_updates = names.CONTEST.restored(found["contest"]), found["steps"]
    check.correlation = names.CORRELATIONS[found["need"]]
    if opinion := found["opinion"]:
        limits = [names.ESTIMATE.restored(limit) for limit in opinion["limits"]]
        check.opinion = names.OPINION.restored(opinion, limits=limits)
    if guide := own.parts.get("guide"):
        keys, values, orbitals = map(guide.array, ("keys", "values", "orbitals"))
        check.guide = Guide(
            keys, values, orbitals, guide.metadata["energy"], guide.metadata["error"]
        )
    if "run" in own.parts:
        check.second = _restored_second_run(check, own.parts["run"])


@stored.register
def _stored_choice(choice: OrbitalChoice) -> Tree:
    phase = {"stage": name_of(choice.progress.phase, names.CHOICE_PHASES)}
    descent = Tree({}, {"secants": np.array(choice.descent.secants)})
    if choice.descent.last is not None:
        descent.arrays["last"] = choice.descent.last
    own = Tree(names.CHOICE_PROGRESS.stored(choice.progress) | phase, parts={"descent": descent})
    if made := choice.candidates:
        metadata = {
            "symmetry": symmetries.stored_symmetry(made.symmetry),
            "axis": symmetries.stored_axis(made.axis),
            "local_symmetry": symmetries.stored_symmetry(made.local_symmetry),
        }
        tree = own.parts["candidates"] = Tree(metadata)
        tree.metadata.update(now=name_of(made.now, ORBITAL_KINDS), occupied=made.occupied.tolist())
        tree.arrays.update({name_of(k, ORBITAL_KINDS): x for k, x in made.rotations.items()})
    if choice.unnamed:
        own.parts["unnamed"] = stored(choice.unnamed)
    return stored(choice.search).with_parts(orbital_choice=own)


def _restored_candidates(tree: Tree) -> OrbitalCandidates:
    found = tree.metadata
    return OrbitalCandidates(
        np.array(found["occupied"]),
        symmetries.restored_symmetry(found["symmetry"]),
        symmetries.restored_axis(found["axis"]),
        ORBITAL_KINDS[found["now"]],
        {ORBITAL_KINDS[kind]: tree.array(kind) for kind in tree.arrays},
        symmetries.restored_symmetry(found["local_symmetry"]),
    )


def restored_choice(problem: Problem, kind: str, tree: Tree) -> OrbitalChoice:
    own, asked = tree.parts["orbital_choice"], problem.state
    phase, steps = names.CHOICE_PHASES[own.metadata["stage"]], own.parts["descent"]
    progress = names.CHOICE_PROGRESS.restored(own.metadata, phase=phase)
    last = steps.array("last") if "last" in steps.arrays else None
    descent = Descent(list(steps.array("secants")), last)
    made = _restored_candidates(own.parts["candidates"]) if "candidates" in own.parts else None
    if phase not in (ChoicePhase.OPTIMIZING, ChoicePhase.REFILLING):
        problem = problem.for_state(trial_state(asked, progress, made))
    choice = OrbitalChoice(kind, asked, restored_search(problem, tree), progress, descent, made)
    if "unnamed" in own.parts:
        any_irrep = problem.for_state(dataclasses.replace(asked, irrep=None))
        choice.unnamed = restored_search(any_irrep, own.parts["unnamed"])
    return choice
