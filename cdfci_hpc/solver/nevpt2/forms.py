"""Expectation values of operator strings, as tensors over their free orbitals.

Those with six are needed only between vectors, so that nothing else is as large as a three-particle
matrix.
"""

from collections.abc import Callable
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


Operand = tuple[Floats, str]
"""With its indices."""


class Tensors:
    """Those that terms name. It evaluates the terms whose tensors it has."""

    def __init__(self, norb: int, poll: Callable[[], None], known: dict[str, Floats]) -> None:
        self.norb, self._poll, self._known = norb, poll, known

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

    def _operands(self, term: wick.Term, outputs: str) -> tuple[list[Operand], str] | None:
        """With the outputs. A unit matrix gives two of those one name."""
        tensors = [(name + str(len(own)) * (name == "R"), own) for name, own in term.tensors]
        while unit := next((own for own in tensors if own[0] == "1"), None):
            tensors.remove(unit)
            tensors = [(name, own.replace(*unit[1])) for name, own in tensors]
            outputs = outputs.replace(*unit[1])
        if any(name not in self._known for name, _ in tensors):
            return None
        unused = sorted(set(outputs).difference(*(own for _, own in tensors)))
        operands = [(self._known[name], own) for name, own in tensors]
        return operands + [(np.ones(self.norb), index) for index in unused], outputs

    def _add(self, total: Operand, factor: float, operands: list[Operand], free: str) -> None:
        """A tensor with six indices is taken one value of a `free` index at a time."""
        large = next((own for _, own in operands if len(own) == 6), "")
        letter, path = next((index for index in large if index in free), "-"), None
        for value in range(self.norb if letter in free else 1):
            self._poll()
            part, *arrays = (
                array[(*(value if index == letter else slice(None) for index in own), ...)]
                for array, own in (total, *operands)
            )
            script = f"{','.join(own for _, own in operands)}>{total[1]}"
            script = script.replace(letter, "").replace(">", "->")
            most = 2 * max(self.norb**5, *(array.size for array in arrays))
            path = path or np.einsum_path(script, *arrays, optimize=("optimal", most))[0]
            part += factor * np.einsum(script, *arrays, optimize=path)

    def whole(self, terms: list[wick.Term], outputs: str) -> Floats:
        whole = np.zeros((self.norb,) * len(outputs))
        for term in terms:
            if found := self._operands(term, outputs):
                distinct = "".join(dict.fromkeys(found[1]))
                diagonal = np.einsum(f"{found[1]}->{distinct}", whole)
                self._add((diagonal, distinct), term.factor, found[0], distinct)
        return whole

    def between(self, left: Floats, terms: list[wick.Term], outputs: str, right: Floats) -> Floats:
        """For each row of the two, which take the first and the second half of the outputs."""
        half, total = len(outputs) // 2, np.zeros(len(left))
        if half < 3:
            matrix = self.whole(terms, outputs).reshape(left[0].size, -1)
            return np.asarray(
                np.vecdot(left.reshape(len(left), -1) @ matrix, right.reshape(len(left), -1))
            )
        for term in terms:
            if found := self._operands(term, outputs):
                operands, own = found
                operands += [(left, "n" + own[:half]), (right, "n" + own[half:])]
                self._add((total, "n"), term.factor, operands, own)
        return total
