"""A wavefunction as a checkpoint holds it, with the work on it that is in flight."""

from collections.abc import Mapping

import numpy as np

from cdfci_hpc.arrays import Array
from cdfci_hpc.solver.ci.ritz import RitzStep
from cdfci_hpc.solver.ci.wavefunction import PreviousDirection, Update, Wavefunction
from cdfci_hpc.store import tasks
from cdfci_hpc.store.names import TASK_PREFIXES
from cdfci_hpc.store.tree import Column, Shard, Tree

_BETWEEN_SECTORS = "pass_between_"
"""A task over the union of two spaces. Only one rank can carry that on."""


def _renamed(name: str, prefixes: Mapping[str, str]) -> str:
    old = next(prefix for prefix in prefixes if name.startswith(prefix))
    return prefixes[old] + name.removeprefix(old)


def _stored_update(psi: Wavefunction, update: Update) -> dict[str, Tree]:
    """Format 2 gave it another group in each kind of space."""
    product = {"product": tasks.stored(update.product, psi.space.can_grow)}
    if psi.space.can_grow:
        length = np.broadcast_to(update.carried_length, psi.states).tolist()
        metadata = {"first_bin": update.first_bin, "moved": update.updated, "summed_length": length}
        return {"direction": Tree(metadata, {"p": Shard.of(update.x)}, product)}
    x: dict[str, Array | Column] = {} if update.x is psi.c else {"x": Shard.of(update.x)}
    kind = {"is_exact": update.is_exact, "is_direction": update.is_direction}
    return {"in_hand": Tree(kind, x, product)}


def _restored_update(psi: Wavefunction, tree: Tree, read: tasks.RowReader) -> Update | None:
    if (own := tree.parts.get("direction") or tree.parts.get("in_hand")) is None:
        return None
    product, found = tasks.restored(own.parts["product"], read, psi.runtime.comm), own.metadata
    x = next((read(own, name) for name in ("p", "x") if name in own.arrays), psi.c)
    kind = found.get("is_direction", True), found.get("is_exact", True)
    length = np.array(found.get("summed_length", 0.0))
    return Update(x, product, *kind, found.get("moved", psi.size), length, found.get("first_bin"))


def stored(psi: Wavefunction) -> Tree:
    """It makes no collective call, and so can be made from within a task."""
    (energies, has_penalty), spin = psi.known_energies(), psi.known_spin_excess
    metadata = {
        "irrep": psi.irrep,
        "parity": psi.spin_flip,
        "spin_penalty": psi.penalty,
        "energies": energies,
        "energies_have_penalty": has_penalty,
        "ritz_values": psi.energies.tolist(),
        "spin_excess": None if spin is None else spin.tolist(),
        "determinants": psi.determinants,
    }
    tree = Tree(metadata, {"c": Shard.of(psi.c)})
    if psi.update is None or psi.update.is_direction:
        tree.arrays["b"] = Shard.of(psi.b)
    if last := psi.previous:
        vectors: dict[str, Array | Column] = {"p": Shard.of(last.p), "hp": Shard.of(last.hp)}
        tree.parts["momentum"] = Tree({}, vectors | {"step": last.step.as_rows()})
    if psi.update:
        tree.parts.update(_stored_update(psi, psi.update))
    groups = {own: name for name, own in TASK_PREFIXES.items()}
    for name, task in psi.tasks.items():
        tree.parts[_renamed(name, groups)] = tasks.stored(task, psi.space.can_grow)
    return tree


def restore(psi: Wavefunction, tree: Tree, read: tasks.RowReader) -> None:
    """Format 1 and `greedy` have only vectors, of any length."""
    metadata, comm = tree.metadata, psi.runtime.comm
    c, b = read(tree, "c"), read(tree, "b") if "b" in tree.arrays else psi.b
    if "ritz_values" not in metadata:
        psi.start_from(c, b)
        return
    psi.c, psi.b, psi.energies = c, b, np.array(metadata["ritz_values"])
    psi.determinants, psi.drift = metadata["determinants"], metadata.get("drift", 0.0)
    if metadata["spin_excess"] is not None:
        psi.known_spin_excess = np.array(metadata["spin_excess"])
    if last := tree.parts.get("momentum"):
        vectors = read(last, "p"), read(last, "hp")
        psi.previous = PreviousDirection(*vectors, RitzStep.from_rows(last.array("step")))
    psi.update = _restored_update(psi, tree, read)
    for name, part in tree.parts.items():
        is_between = name.startswith(_BETWEEN_SECTORS)
        is_lost = is_between and comm.size > 1 and not part.metadata["is_finished"]
        if name.startswith("pass_") and not is_lost:
            task = tasks.restored(part, Tree.array if is_between else read, comm)
            psi.tasks[_renamed(name, TASK_PREFIXES)] = task
