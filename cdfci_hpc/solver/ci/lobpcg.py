"""The one eigensolver: locally optimal block preconditioned conjugate gradients, in any CI space.

An iteration makes the correction d = -g / (H_jj - E) from the residual g = b - E c. It adds the
multiple of the previous direction that makes p conjugate to it, and diagonalises H in the span of
c and p. That takes one product with H, and b follows c with no other.

An iteration is begun and then finished, and a checkpoint can fall anywhere between the two.
"""

from collections.abc import Callable

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.ci.ritz import RitzStep, ritz_step
from cdfci_hpc.solver.ci.wavefunction import PreviousDirection, Update, Wavefunction

_LOCKED = 1e-20
"""A state with less energy to gain waits for the others, since its residual is mostly rounding."""


def _conjugate(psi: Wavefunction, d: Floats, last: PreviousDirection, with_product: bool) -> Floats:
    """Makes last.p = d + last.p w, with w = -p.(H - E) d / p.(H - E) p, and `with_product` makes
    last.hp = H last.p w. Returns the length of what was summed to make that addition.

    The previous direction is what converges the slow modes of stretched bonds.
    """
    p, hp, step = last.p, last.hp, last.step
    psi.combine(p, step.p_from_p, psi.c, step.p_from_c)
    psi.combine(hp, step.p_from_p, psi.b, step.p_from_c)
    gaps = np.maximum(step.rest_energies[:, None] - psi.energies, psi.space.least_gap)
    overlap, h = psi.grams((p, d), (hp, d))
    weights = (overlap * psi.energies - h) / gaps
    psi.combine(p, weights, d, np.eye(psi.states))
    if with_product:
        psi.combine(hp, weights, hp, np.zeros_like(weights))
    return np.asarray(np.linalg.norm(step.rest_summed_length[:, None] * weights, axis=0))


def _scale(psi: Wavefunction, p: Floats) -> None:
    """What lies along c, and a length far from 1, would only cost digits."""
    along, squares = psi.grams((psi.c, p), (p, p))
    is_active = psi.residual.pt2 >= min(_LOCKED, psi.residual.pt2.max())
    scale = np.diag(is_active / np.sqrt(squares.diagonal() + 1e-300))
    psi.combine(p, scale, psi.c, -along @ scale)


def begin_iteration(
    psi: Wavefunction, first_bin: int = 0, project: Callable[[Floats], Floats] | None = None
) -> None:
    """Chooses the direction. Only new rows and those from `first_bin` on get a correction."""
    space = psi.space
    d, updated = space.precondition(psi.c, psi.b, psi.energies, first_bin)
    d = project(d) if project else d
    last, psi.previous = psi.previous, None
    if last and first_bin:  # H has to act on fewer rows if the old part keeps its own product
        length = _conjugate(psi, d, last, with_product=True)
        task = space.new_product("LOBPCG", psi.states, onto=last.hp)
        psi.update = Update(last.p, task, True, True, updated, length, first_bin, d)
        return
    if last:
        _conjugate(psi, d, last, with_product=False)
        d, last = last.p, None
    if space.scales_directions:
        _scale(psi, d)
    task = space.new_product("LOBPCG", psi.states)
    psi.update = Update(d, task, True, not space.rounds_products, updated)


def begin_restart(psi: Wavefunction, x: Floats, is_exact: bool) -> None:
    """From independent columns. Until it is finished, c stays as it is."""
    psi.previous = None
    if x is not psi.c:
        x /= np.sqrt(psi.grams((x, x))[0].diagonal())
    task = psi.space.new_product("product", x.shape[1])
    psi.update = Update(x, task, False, is_exact or not psi.space.rounds_products)


def _operand(psi: Wavefunction, update: Update) -> Floats:
    """What H has yet to act on. The space may free a correction as soon as it has its own copy."""
    if update.first_bin is None:
        return update.x
    d, update.correction = update.correction, None
    return (
        psi.space.precondition(psi.c, psi.b, psi.energies, update.first_bin)[0] if d is None else d
    )


def _step_along(psi: Wavefunction, update: Update, hp: Floats) -> None:
    c, b, p = psi.c, psi.b, update.x
    grams = psi.grams((c, c), (c, p), (p, p), (c, b), (c, hp), (p, hp))
    rows = ritz_step(list(grams), update.carried_length).as_rows()
    step = RitzStep.from_rows(psi.runtime.comm.bcast_array(rows))
    psi.combine(c, step.c_from_c, p, step.c_from_p)
    psi.combine(b, step.c_from_c, hp, step.c_from_p)
    psi.changed()
    psi.energies, psi.previous = step.energies, PreviousDirection(p, hp, step)
    psi.drift += float(np.linalg.norm(step.c_from_p, axis=0).max()) * (not update.is_exact)


def finish(psi: Wavefunction, is_checkpointed: bool = True) -> int:
    """Completes the iteration or the restart in flight. Returns the rows that it updated."""
    update = psi.update
    assert update is not None
    update.product.is_checkpointed = is_checkpointed
    if not update.is_direction:
        psi.b = psi.b[:0].copy()  # a product in double precision is the peak of the memory
    product = psi.space.sigma(_operand(psi, update), update.product, update.is_exact)
    if update.is_direction:
        _step_along(psi, update, product)
    else:
        psi.start_from(update.x, product)
        psi.drift = float(not update.is_exact)
    psi.determinants = psi.space.determinants
    return update.updated


def iterate(psi: Wavefunction, first_bin: int = 0, is_checkpointed: bool = True) -> int:
    """One iteration, or the rest of one that was stopped."""
    if psi.update is None:
        begin_iteration(psi, first_bin)
    return finish(psi, is_checkpointed)
