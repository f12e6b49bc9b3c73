"""The eight classes of strongly contracted NEVPT2 (Angeli, Cimiraglia and Malrieu, J. Chem. Phys.
117, 9138 (2002)). Their names list the inactive holes i, j and the virtual particles r, s.

Each set of such labels has one perturber V|0>, which adds

    -N / (the difference of its orbital energies + <V+ [H, V]> / N),    N = <V+ V>.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from pyscf.mrpt import nevpt2

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.nevpt2 import forms
from cdfci_hpc.solver.nevpt2.forms import Form, Tensors
from cdfci_hpc.solver.nevpt2.surroundings import Surroundings
from cdfci_hpc.solver.tuning import Perturbers


class Bilinear(NamedTuple):
    """factor * left . form . right, with a row of each vector for each perturber."""

    factor: float
    left: Floats
    form: Form
    right: Floats


@dataclass
class PerturberClass:
    products: list[Bilinear]
    gaps: Floats
    norms: Floats
    energies: Floats

    def add(self, tensors: Tensors) -> None:
        """The terms that these tensors give."""
        for own in self.products if len(self.gaps) else ():
            for total, terms in ((self.norms, own.form.norm()), (self.energies, own.form.energy())):
                total += own.factor * tensors.between(own.left, terms, own.form.outputs, own.right)

    def _terms(self) -> tuple[Floats, Floats]:
        kept = np.abs(self.norms) > nevpt2.NUMERICAL_ZERO
        denominators = self.gaps[kept] + self.energies[kept] / self.norms[kept]
        return -self.norms[kept] / denominators, denominators

    @property
    def energy(self) -> float:
        return float(self._terms()[0].sum())

    @property
    def intruders(self) -> Floats:
        """What each perturber adds that lies below the state or close above it."""
        terms, denominators = self._terms()
        return terms[(denominators < Perturbers.INTRUDER) & (np.abs(terms) > Perturbers.NOTICED)]


def with_three_particles(around: Surroundings, electrons: int) -> dict[str, PerturberClass]:
    """The five that need more than the two-particle matrix. A one-electron term joins the others
    by way of the number operator, which is a constant."""
    (i, a, r), levels, size = around.ranges, around.mo_energy, around.ncas
    h, ppaa, papa = (around.integrals[name] for name in ("h1eff", "ppaa", "papa"))
    number = np.eye(size) / electrons

    def made(gaps: Floats, *products: Bilinear) -> PerturberClass:
        return PerturberClass([*products], gaps.ravel(), np.zeros(gaps.size), np.zeros(gaps.size))

    def of_one(form: Form, one: Floats, two: Floats, gaps: Floats) -> PerturberClass:
        vectors = (two + one[:, :, None, None] * number).transpose(0, 2, 1, 3).copy()
        return made(gaps, Bilinear(1, vectors, form, vectors))

    def of_two(form: Form, own: slice, gaps: Floats) -> PerturberClass:
        vectors = papa[own, :, own].transpose(0, 2, 1, 3).reshape(-1, size, size)
        return made(gaps[:, None] + gaps, Bilinear(0.5, vectors, form, vectors))

    direct = (ppaa[r, i] + h[r, i, None, None] * number).reshape(-1, size, size)
    exchanged = papa[r, :, i].transpose(0, 2, 3, 1).reshape(-1, size, size)
    reordered = h[r, a] - np.einsum("raab->rb", ppaa[r, a])
    return {
        "r": of_one(forms.ONE_FEWER, reordered, ppaa[r, a], levels[r]),
        "i": of_one(forms.ONE_MORE, h[i, a], ppaa[i, a], -levels[i]),
        "rs": of_two(forms.TWO_FEWER, r, levels[r]),
        "ij": of_two(forms.TWO_MORE, i, -levels[i]),
        "ir": made(
            levels[r, None] - levels[i],
            Bilinear(2, direct, forms.DIRECT, direct - exchanged / 2),
            Bilinear(-1, exchanged, forms.DIRECT, direct),
            Bilinear(1, exchanged, forms.EXCHANGED, exchanged),
        ),
    }


def with_two_particles(around: Surroundings, tensors: Tensors) -> dict[str, float]:
    """The other three, by PySCF."""
    matrices, integrals = {"1": tensors["R2"], "2": tensors.unordered(2)}, around.integrals
    if not integrals["cvcv"].size:
        return dict.fromkeys(("ijrs", "ijr", "irs"), 0.0)
    return {
        "ijrs": float(nevpt2.Sijrs(around, integrals)[1]),
        "ijr": float(nevpt2.Sijr(around, matrices, integrals)[1]),
        "irs": float(nevpt2.Srsi(around, matrices, integrals)[1]),
    }
