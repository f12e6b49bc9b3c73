"""Expectation values of operator strings, as tensors over their free orbitals.

Those with six come one value of the first at a time, so that nothing else is as large as a
three-particle matrix.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.nevpt2 import wick


@dataclass(frozen=True)
class Form:
    """<left right>, or <left [H, right]>, in the notation of `wick.py`."""

    left: str
    right: str
    outputs: str

    def norm(self) -> list[wick.Term]:
        return wick.simplified(
            wick.expectation(wick.parsed(f"{self.left} {self.right}")), self.outputs
        )

    def energy(self) -> list[wick.Term]:
        terms = wick.commutator(wick.parsed(self.left), wick.parsed(self.right))
        return wick.simplified(terms, self.outputs)


ONE_FEWER = Form("Ar1 ap1 Aq2", "ab2 Aa3 ac3", "pqrabc")
ONE_MORE = Form("Ar1 ap1 aq2", "Ab2 Aa3 ac3", "pqrabc")
"""PySCF calls their energies A16 and A22."""
TWO_FEWER = Form("Ap1 Aq2", "ab2 aa1", "pqab")
TWO_MORE = Form("aq2 ap1", "Aa1 Ab2", "pqab")
DIRECT = Form("Aq1 ap1", "Aa2 ab2", "pqab")
EXCHANGED = Form("Aq1 ap2", "Aa2 ab1", "pqab")


class Tensors:
    """Those that terms name. It evaluates the terms whose tensors it has."""

    def __init__(self, norb: int, poll: Callable[[], None], known: dict[str, Floats]) -> None:
        self.norb, self._poll, self._known = norb, poll, known | {"1": np.eye(norb)}

    def __getitem__(self, name: str) -> Floats:
        return self._known[name]

    def __setitem__(self, name: str, tensor: Floats) -> None:
        self._known[name] = tensor

    def transformed(self, change: Callable[[Floats], Floats]) -> "Tensors":
        """In place, so that only one of them is held twice."""
        for name in self._known:
            self._known[name] = change(self._known[name])
        return self

    def unordered(self, particles: int) -> Floats:
        """<p+ q r+ s ...>, which PySCF's NEVPT2 takes for a density matrix."""
        string, outputs = "Ap1 aq1 Ar2 as2 At3 au3"[: 8 * particles], "pqrstu"[: 2 * particles]
        return self.whole(Form(string, "", outputs).norm(), outputs)

    def rows(self, terms: list[wick.Term], outputs: str) -> Iterator[Floats]:
        named = [[(n + str(len(i)) * (n == "R"), i) for n, i in term.tensors] for term in terms]
        for value in range(self.norb):
            total = np.zeros((self.norb,) * (len(outputs) - 1))
            for term, tensors in zip(terms, named, strict=True):
                if any(name not in self._known for name, _ in tensors):
                    continue
                self._poll()
                operands = [
                    self._known[name][tuple(value if i == outputs[0] else slice(None) for i in own)]
                    for name, own in tensors
                ]
                _add(
                    total,
                    term.factor,
                    [own.replace(outputs[0], "") for _, own in tensors],
                    operands,
                    outputs[1:],
                )
            yield total

    def whole(self, terms: list[wick.Term], outputs: str) -> Floats:
        whole = np.zeros((self.norb,) * len(outputs))
        for value, row in enumerate(self.rows(terms, outputs)):
            whole[value] = row
        return whole


def _add(
    total: Floats, factor: float, indices: list[str], operands: list[Floats], outputs: str
) -> None:
    smallest = min(range(len(operands)), key=lambda n: operands[n].size)
    operands[smallest] = factor * operands[smallest]
    total += np.einsum(f"{','.join(indices)}->{outputs}", *operands, optimize=("greedy", 2**50))
