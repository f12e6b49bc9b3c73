"""Follows each state through a scan, by its symmetry and its character."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

State = dict[str, Any]
"""As result.json has it."""

_SPINS = ("singlet", "doublet", "triplet", "quartet", "quintet", "sextet", "septet")
_LABELS = ("irrep", "multiplicity", "term")
_UNLIKE = 1e6
_PER_PLACE = 0.1
"""Electrons. Two states of the same labels are taken to cross only if that brings their natural
occupations closer by this much each, as it does where a symmetry has no label."""


def state_name(state: State) -> str:
    multiplicity, irrep = state["multiplicity"], state["irrep"]
    spin = multiplicity and (
        _SPINS[multiplicity - 1] if multiplicity <= len(_SPINS) else f"multiplicity {multiplicity}"
    )
    label = irrep and (f"irrep {irrep}" if irrep.isdecimal() else irrep)
    return " ".join(filter(None, (spin, label))) or "unlabelled"


@dataclass(eq=False)
class Curve:
    states: dict[int, State] = field(default_factory=dict)
    """By the number of the point."""
    name: str = ""
    labels: State = field(default_factory=lambda: dict.fromkeys(_LABELS))
    """A state that is mixed at a crossing lacks some."""
    last_point: int = -1

    def add(self, point: int, state: State) -> None:
        self.states[point], self.last_point = state, point
        self.labels = {key: known or state.get(key) for key, known in self.labels.items()}

    @property
    def last(self) -> State:
        return self.states[self.last_point]

    @property
    def lowest(self) -> float:
        return float(min(state["energy"] for state in self.states.values()))


def _may_match(labels: State, state: State) -> bool:
    return all(not labels[key] or state.get(key) in (None, labels[key]) for key in _LABELS)


def _distance(curve: Curve, state: State, curves: list[Curve], states: list[State]) -> float:
    labels = curve.labels
    if not _may_match(labels, state):
        return _UNLIKE
    old = sum(c.labels == labels for c in curves[: curves.index(curve)])
    new = sum(_may_match(labels, s) and s["energy"] < state["energy"] for s in states)
    before, after = curve.last["natural_occupations"] or [], state["natural_occupations"] or []
    is_fully_known = labels["term"] and state.get("term") and labels["multiplicity"]
    change = np.abs(np.subtract(before, after)).sum() if len(before) == len(after) else 0.0
    return float(abs(old - new) * _PER_PLACE + change * (not is_fully_known))


def _named(curves: list[Curve], has_letters: bool) -> list[Curve]:
    """Letters go by each curve's lowest energy: X, then A, B, ... for the spin of X, and a, b, ...
    for other spins. The two components of a term share their name."""
    curves = sorted(curves, key=lambda curve: curve.lowest)
    letters = [iter("abcdefghijklmnopqrstuvw"), iter("XABCDEFGHIJKLMNOPQRSTUVW")]
    names: dict[tuple[str, int], str] = {}
    for n, curve in enumerate(curves):
        labels = curve.labels
        name, rank = (
            labels["term"] or state_name(labels),
            1 + [c.labels for c in curves[:n]].count(labels),
        )
        if (name, rank) not in names:
            spins = letters[labels["multiplicity"] == curves[0].labels["multiplicity"]]
            letter = next(spins, "") if has_letters and labels["term"] else ""
            names[name, rank] = f"{letter} {name}" if letter else name + f" ({rank})" * (rank > 1)
        curve.name = names[name, rank]
    return curves


def followed(results: list[dict[str, Any]]) -> list[Curve]:
    """Lowest first. Only states of all irreps can be given their letters."""
    from scipy.optimize import linear_sum_assignment

    curves: list[Curve] = []
    for point, result in enumerate(results):
        states, taken = result["states"], dict[int, Curve]()
        curves.sort(key=lambda curve: (-curve.last_point, curve.last["energy"]))
        if curves:
            costs = np.array([[_distance(c, s, curves, states) for s in states] for c in curves])
            pairs = zip(*linear_sum_assignment(costs), strict=True)
            taken = {int(n): curves[row] for row, n in pairs if costs[row, n] < _UNLIKE}
        for n, state in enumerate(states):
            if n not in taken:
                curves.append(Curve())
            taken.get(n, curves[-1]).add(point, state)
    is_several = all(len(r["states"]) > 1 and not r["job"]["state"]["irrep"] for r in results)
    return _named(curves, is_several)
