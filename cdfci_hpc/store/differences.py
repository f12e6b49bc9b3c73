"""Sums of the energies of a scan's points, with their uncertainties.

Different points are taken to be independent, so for E = sum a_n E_n

    uncertainty^2 = sum (a_n u_n)^2

The limit of a series of correlation-consistent bases is such a sum too. From the two largest
cardinal numbers X, it takes E_SCF(X) = E_SCF + A exp(-1.63 X), after Halkier et al., Chem. Phys.
Lett. 302, 437 (1999), and E_corr(X) = E_corr + B / X^3, after Helgaker et al., J. Chem. Phys. 106,
9639 (1997). In an active space its energy stands for E_SCF, and NEVPT2's correction for E_corr.
"""

import json
import math
from collections import defaultdict
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from typing import Any

from cdfci_hpc.job.cardinals import split_cardinal
from cdfci_hpc.job.points import folder_name, scan_value

Result = dict[str, Any]
"""As result.json has it."""
Values = dict[str, str]
FORMULA = "SCF as exp(-1.63 X) (Halkier 1999), correlation as 1/X^3 (Helgaker 1997)"
_SCF_DECAY = 1.63


def _uncertainty(limit: dict[str, Any]) -> float:
    return math.inf if limit["uncertainty"] is None else float(limit["uncertainty"])


@dataclass(frozen=True)
class Energy:
    """In hartree."""

    value: float
    errors: dict[str, float] = field(default_factory=dict)
    """Each independent uncertainty times its factor, by its source."""
    basis_step: float | None = None
    """Of a basis-set limit: its distance from the largest basis."""

    @property
    def solver_uncertainty(self) -> float:
        return math.hypot(*self.errors.values())

    @property
    def uncertainty(self) -> float:
        """The formula of a basis-set limit is trusted no further than its whole step."""
        return math.hypot(self.solver_uncertainty, self.basis_step or 0.0)


def combined(summands: Iterable[tuple[float, Energy]]) -> Energy:
    values, steps, errors = [], [], defaultdict[str, float](float)
    for factor, energy in summands:
        values.append(factor * energy.value)
        steps += [] if energy.basis_step is None else [factor * energy.basis_step]
        for source, error in energy.errors.items():
            errors[source] += factor * error
    known = {source: math.inf if math.isnan(e) else e for source, e in errors.items()}
    return Energy(math.fsum(values), known, math.fsum(steps) if steps else None)


def limit_of(values: Values, result: Result) -> Energy:
    limit = result["limit"]
    return Energy(limit["energy"], {folder_name(values): _uncertainty(limit)})


def relative(solved: list[tuple[Values, Result]]) -> list[Energy]:
    """From the lowest limit."""
    limits = [limit_of(*point) for point in solved]
    lowest = min(limits, key=lambda energy: energy.value, default=Energy(0.0))
    return [Energy(0.0) if e is lowest else combined([(1, e), (-1, lowest)]) for e in limits]


def _parts(values: Values, result: Result, with_nevpt2: bool) -> tuple[Energy, Energy | None]:
    """The energy, and the part of it that converges with the basis as an SCF does."""
    limit, scf = limit_of(values, result), result.get("scf_energy")
    total = limit
    if with_nevpt2 and (added := result["states"][0].get("nevpt2")):
        errors = {f"NEVPT2 {folder_name(values)}": added["uncertainty"]}
        total = combined([(1, limit), (1, Energy(added["correction"], errors))])
    if result["problem"].get("molecule.active"):
        return total, limit
    return total, None if scf is None else Energy(scf)


def _family(result: Result) -> tuple[str, int | None]:
    """The problem and its spin without the cardinal number, and that if all atoms share one."""
    problem = result["problem"] | {"spin found": result["states"][0].get("multiplicity")}
    split = {atom: split_cardinal(name) for atom, name in problem.get("molecule.basis", {}).items()}
    rest = problem | {"molecule.basis": {atom: family for atom, (family, _) in split.items()}}
    cardinals = {cardinal for _, cardinal in split.values()}
    return json.dumps(rest, sort_keys=True), cardinals.pop() if len(cardinals) == 1 else None


def _extrapolated(
    x: int, small: tuple[Energy, Energy], y: int, large: tuple[Energy, Energy]
) -> Energy:
    """Each has the total energy and its SCF-like part, and the cardinal numbers are x < y."""
    scf, correlation = 1 / math.expm1(_SCF_DECAY * (y - x)), x**3 / (y**3 - x**3)
    factors = correlation, scf - correlation
    lower = [(-factor, part) for factor, part in zip(factors, small, strict=True)]
    limit = combined([(1, large[0]), *zip(factors, large, strict=True), *lower])
    return Energy(limit.value, limit.errors, limit.value - large[0].value)


def _basis_limits(
    solved: list[tuple[Values, Result]], with_nevpt2: bool
) -> Iterator[tuple[Values, Energy]]:
    """Each as one more point, at a value such as `cc-pVTZ/cc-pVQZ limit`."""
    series = defaultdict[tuple[str, str, str], dict[int, tuple[Values, Any]]](dict)
    for values, result in solved:
        family, cardinal = _family(result)
        parts = _parts(values, result, with_nevpt2)
        for name in values if cardinal and parts[1] else ():
            series[name, folder_name(values | {name: ""}), family][cardinal or 0] = values, parts
    for (name, _, _), by_cardinal in series.items():
        if len(by_cardinal) > 1:
            (x, (first, small)), (y, (last, large)) = sorted(by_cardinal.items())[-2:]
            values = last | {name: f"{first[name]}/{last[name]} limit"}
            yield values, _extrapolated(x, small, y, large)


@dataclass(frozen=True)
class Sum:
    name: str
    values: Values
    """Of the variables that its terms leave open."""
    with_nevpt2: bool
    energy: Energy | None
    """None while one of its points has no result."""
    is_total: bool = False
    """It is no difference, and stays in hartree."""


def _sums(
    summands: list[Any], points: list[Values], energies: dict[str, Energy]
) -> Iterator[tuple[Values, Energy | None]]:
    first = summands[0]["values"]
    for values in points:
        if all(scan_value(values.get(k, "")) == scan_value(v) for k, v in first.items()):
            own = [(s["factor"], energies.get(folder_name(values | s["values"]))) for s in summands]
            known = [(factor, energy) for factor, energy in own if energy]
            total = combined(known) if len(known) == len(own) else None
            yield {k: v for k, v in values.items() if k not in first}, total


def sums_of(
    asked: dict[str, list[Any]], points: list[Values], solved: list[tuple[Values, Result]]
) -> list[Sum]:
    """The job's sums, and then each basis-set limit as a `total`."""
    found, totals = [], []
    has_nevpt2 = any(result["states"][0].get("nevpt2") for _, result in solved)
    for with_nevpt2 in (False, True)[: 1 + has_nevpt2]:
        own = [(v, r) for v, r in solved if not with_nevpt2 or r["states"][0].get("nevpt2")]
        limits = list(_basis_limits(own, with_nevpt2))
        energies = {folder_name(v): _parts(v, r, with_nevpt2)[0] for v, r in own}
        energies |= {folder_name(values): energy for values, energy in limits}
        for name, summands in filter(lambda item: item[1], asked.items()):
            every = _sums(summands, [*points, *(values for values, _ in limits)], energies)
            found += [Sum(name, values, with_nevpt2, energy) for values, energy in every]
        totals += [Sum("total", values, with_nevpt2, energy, True) for values, energy in limits]
    return found + totals
