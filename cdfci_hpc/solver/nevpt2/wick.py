"""Wick's theorem for strings of active operators, each of whose spins is summed over.

In a string, `Ap1` creates and `ap1` annihilates an electron in the orbital p, with the spin that is
called 1. `Dp1` is the dressed annihilator of `matrices.py`. A term is a product of tensors:

    1: the unit matrix    h, g: the integrals    m: the mean field    R: a density matrix
    D: the dressed one
"""

import itertools
from collections.abc import Iterator
from typing import NamedTuple


class Operator(NamedTuple):
    kind: str
    orbital: str
    spin: str


class Term(NamedTuple):
    factor: float
    tensors: tuple[tuple[str, str], ...]
    """Names and indices."""

    def times(self, factor: float, *tensors: tuple[str, str]) -> "Term":
        return Term(factor * self.factor, tensors + self.tensors)


String = tuple[Operator, ...]


def parsed(text: str) -> String:
    return tuple(Operator(*word) for word in text.split())


def _parity(order: list[int]) -> int:
    return -1 if sum(a > b for a, b in itertools.combinations(order, 2)) % 2 else 1


def _matrix(string: String) -> Term:
    """With no contraction. A dressed annihilator goes last, and its pair first."""
    removed = [n for n, own in enumerate(string) if own.kind != "A"]
    removed.sort(key=lambda n: string[n].kind != "D")
    place = {own.spin: n for n, own in enumerate(string) if own.kind == "A"}
    created = [place[string[n].spin] for n in removed]
    indices = "".join(
        string[n].orbital for pair in zip(created, removed, strict=True) for n in pair
    )
    name = "D" if any(own.kind == "D" for own in string) else "R"
    return Term(_parity(created + removed[::-1]), ((name, indices),))


def expectation(string: String, done: int = 0) -> Iterator[Term]:
    """The first term has no contraction. The first `done` operators are left out of any."""
    first = next((n for n in range(done, len(string)) if string[n].kind == "a"), None)
    if first is None:
        yield _matrix(string)
        return
    yield from expectation(string, first + 1)
    removed = string[first]
    for second, created in enumerate(string):
        if second > first and created.kind == "A":
            rest = tuple(
                own._replace(spin=removed.spin) if own.spin == created.spin else own
                for n, own in enumerate(string)
                if n not in (first, second)
            )
            factor = (-1) ** (second - first - 1) * (2 if removed.spin == created.spin else 1)
            for term in expectation(rest, first):
                yield term.times(factor, ("1", removed.orbital + created.orbital))


def _with_commutator(string: String, at: int) -> Iterator[Term]:
    """With [a, H] = h a + g a+ a a in the place of one annihilator."""
    (_, orbital, spin), before, after = string[at], string[:at], string[at + 1 :]
    plain, repelled, g = parsed(f"ax{spin}"), parsed(f"Ay0 az0 ax{spin}"), ("g", f"{orbital}xyz")
    for term in expectation(before + plain + after):
        yield term.times(1, ("h", f"{orbital}x"))
    terms = expectation(before + repelled + after)
    if len(string) < 6:
        yield from (term.times(1, g) for term in terms)
        return
    # The first term has four particles. It is also the first of an ordered string with A last.
    others = before + after
    order = sorted(range(len(others)), key=lambda n: others[n].kind != "A")
    ordered, sign = tuple(others[n] for n in order), _parity(order) * (-1) ** len(after)
    yield from (term.times(1, g) for term in [*terms][1:])
    yield from (term.times(-sign, g) for term in [*expectation(ordered + repelled)][1:])
    yield _matrix(ordered + plain).times(sign, ("m", f"{orbital}x"))
    yield _matrix((*ordered, Operator("D", orbital, spin))).times(sign)


def commutator(left: String, right: String) -> Iterator[Term]:
    """<left [H, right]>. The state is real, so a creator is dealt with in the adjoint."""
    string = left + right
    adjoint = tuple(own._replace(kind=own.kind.swapcase()) for own in reversed(string))
    for at in range(len(left), len(string)):
        if string[at].kind == "a":
            yield from (term.times(-1) for term in _with_commutator(string, at))
        else:
            yield from _with_commutator(adjoint, len(string) - 1 - at)


def simplified(terms: Iterator[Term], outputs: str) -> list[Term]:
    """Sums over the unit matrices where that can be done, and joins equal terms."""
    joined: dict[tuple[tuple[str, str], ...], float] = {}
    for factor, tensors in terms:
        while unit := next((t for t in tensors if t[0] == "1" and set(t[1]) - set(outputs)), None):
            new, old = sorted(unit[1], key=lambda index: index not in outputs)
            tensors = tuple((t[0], t[1].replace(old, new)) for t in tensors if t is not unit)
        key = tuple(sorted(tensors))
        joined[key] = joined.get(key, 0) + factor
    return [Term(factor, tensors) for tensors, factor in joined.items() if factor]
