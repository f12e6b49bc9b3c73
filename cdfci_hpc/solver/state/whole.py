"""The states of a sector on all of its determinants.

Products are in single precision, which is twice as fast. `drift` keeps count of what that may have
done to b, and one product in double precision makes it exact again.
"""

import functools
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats, Keys
from cdfci_hpc.kernel.whole import gradient
from cdfci_hpc.solver.problem.problem import Problem
from cdfci_hpc.solver.state.wavefunction import Wavefunction
from cdfci_hpc.solver.whole.passes import WholePass
from cdfci_hpc.solver.whole.support import WholeSupport

_CHEAP_CYCLES = 1e7
"""Up to here a step is mostly overhead, and all products are in double precision."""
_HARMLESS_DRIFT = 1e-3
SLACK_PER_DRIFT = 1e-7
"""Hartree: the rounding of single precision, on the energy that a state's excitations give."""
_LEAST_DENOMINATOR = 1e-4
_LOCKED = 1e-20
"""A state with less to gain waits for the others. Its gradient would soon be all rounding."""


@dataclass(frozen=True)
class Gradient:
    """By state, with D the diagonal over the state's energy."""

    gain: Floats
    """The sum of g^2 / D."""
    stiffness: Floats
    """1 / the sum of c^2 / D: the D that a close state has on average."""
    leading: Floats


@dataclass
class InHand:
    """A vector whose product is under way: a direction, or else what is to take the place of c."""

    x: Floats
    product: WholePass
    is_exact: bool
    is_direction: bool


class WholeWavefunction(Wavefunction):
    least_gap = 1e-6

    def __init__(self, problem: Problem, irrep: int, parity: int) -> None:
        self.support = WholeSupport(problem, irrep, parity)
        super().__init__(problem, irrep, parity, len(self.support.rows))
        self.determinants = self.support.layout.determinants
        self.drift = 0.0
        """The length of all that went into c with a product in single precision."""
        self.in_hand: InHand | None = None
        self.passes: dict[str, WholePass] = {}
        """Over c as it is now, by name."""
        self._gradient: Gradient | None = None

    @property
    def size(self) -> int:
        return self.support.layout.size

    @property
    def is_exact(self) -> bool:
        return self.drift <= _HARMLESS_DRIFT

    @functools.cached_property
    def diagonal(self) -> Array:
        return self.support.mean_diagonal()

    @functools.cached_property
    def lowest_diagonal(self) -> float:
        return -self.engine.team.highest(-self.diagonal.min(initial=np.inf))[0]

    def keys(self, rows: Array | None = None) -> Keys:
        return self.support.keys(np.arange(len(self.c)) if rows is None else rows)

    def locate(self, keys: Keys) -> tuple[Array, Array]:
        return self.support.locate(keys)

    def _changed(self) -> None:
        super()._changed()
        self.in_hand, self._gradient, self.passes = None, None, {}

    def product(self, x: Floats) -> Floats:
        return self.support.multiply(WholePass("product"), x, np.float64, is_kept=False)

    def spin_excess(self, is_kept: bool = False) -> Floats:
        if self.known_spin_excess is None:
            excess = self.grams((self.c, self.support.spin_product(self.c)))[0].diagonal()
            self.known_spin_excess = np.maximum(excess, 0)
        return self.known_spin_excess

    def _scan(self, descent: Floats | None) -> Floats:
        """An energy above the lowest diagonal element is mirrored in it, so that D is positive."""
        lowest = self.lowest_diagonal
        shifts = lowest - np.maximum(np.abs(self.energies - lowest), _LEAST_DENOMINATOR)
        given = self.c, self.b, self.diagonal, self.energies, shifts, descent
        return self.engine.briefly(functools.partial(gradient, *given))

    def gradient(self) -> Gradient:
        if self._gradient is None:
            own, team = self._scan(None), self.engine.team
            gain, softness = team.add(own[:2])
            self._gradient = Gradient(gain, 1 / softness, np.array(team.highest(*own[2])))
        return self._gradient

    def _take(self, x: Floats, name: str, is_exact: bool, is_direction: bool) -> None:
        is_exact |= self.support.cycles < _CHEAP_CYCLES
        self.in_hand = InHand(x, WholePass(name), is_exact, is_direction)

    def begin_step(self, spin: float | None = None) -> None:
        """`spin` is the S^2 - |Ms|(|Ms| + 1) that the direction is projected on."""
        p, momentum, self.momentum = np.empty(self.c.shape), self.momentum, None
        self._scan(p)
        if spin is not None:
            p = self.support.projected(p, spin)
        if momentum:
            self._conjugate(p, momentum.p, momentum.hp, momentum.step, keeps_product=False)
            p = momentum.p
        # What lies along c, and a scale far from 1, would only cost digits.
        along, squares = self.grams((self.c, p), (p, p))
        gain = self.gradient().gain
        is_moved = gain >= min(_LOCKED, gain.max())
        scale = np.diag(is_moved / np.sqrt(squares.diagonal() + 1e-300))
        self._combine(p, scale, self.c, -along @ scale)
        self._take(p, "step", is_exact=False, is_direction=True)

    def lowest_exactly(self, spin: float | None) -> Floats:
        """From the dense matrix. With `spin`, the other spins are lifted out of the way."""
        rows, team = self.support.rows, self.engine.team
        unit = np.eye(len(rows), self.size, rows.start)
        matrix = self.product(unit)
        if spin is not None:
            width = 1 + 2 * team.highest(np.abs(matrix).sum(axis=1).max(initial=0))[0]
            columns = map(np.ascontiguousarray, np.array_split(unit, 1 + self.size // 32, 1))
            matrix -= width * np.hstack([self.support.projected(x, spin) for x in columns])
        vectors = np.linalg.eigh(team.joined(matrix))[1][:, : self.states].copy()
        return np.ascontiguousarray(team.agree(vectors)[rows.start : rows.stop])

    def begin_anew(self, x: Floats, is_exact: bool) -> None:
        """From independent columns. Until `finish`, c stays as it is."""
        self.momentum = None
        if x is not self.c:
            x /= np.sqrt(self.grams((x, x))[0].diagonal())
        self._take(x, "product", is_exact, is_direction=False)

    def finish(self, is_kept: bool = True) -> None:
        held = self.in_hand
        assert held is not None
        if not held.is_direction:
            self.b = self.b[:0].copy()  # the product in double precision is the peak of the memory
        kind = np.float64 if held.is_exact else np.float32
        product = self.support.multiply(held.product, held.x, kind, is_kept)
        if held.is_direction:
            step = self._step_along(held.x, product, np.zeros(self.states))
            self.drift += float(np.linalg.norm(step.c_from_p, axis=0).max()) * (not held.is_exact)
        else:
            self.start_from(held.x, product)
            self.drift = float(not held.is_exact)
