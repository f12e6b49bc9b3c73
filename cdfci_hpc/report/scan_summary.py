"""What a scan found, in a few lines."""

import math
from collections import Counter, defaultdict
from collections.abc import Collection

from cdfci_hpc.job.geometry.atoms import BOHR_IN_ANGSTROM
from cdfci_hpc.report import words
from cdfci_hpc.report.spectroscopy import diatomic_constants
from cdfci_hpc.report.summary import limit_text, table
from cdfci_hpc.store.differences import FORMULA, Energy, Sum
from cdfci_hpc.store.scan import Entry, Scan
from cdfci_hpc.store.scan_tables import CURVE, SUMS
from cdfci_hpc.units import PER_HARTREE

_MOST_LISTED = 50
_FINEST = 1e-9
"""Hartree: no more digits are shown, however small the uncertainty is."""
Rows = list[tuple[str, str]]


def label_of(values: dict[str, str]) -> str:
    return ", ".join(f"{name}={text}" for name, text in values.items())


def shared_values(entries: list[Entry]) -> dict[str, str]:
    first = entries[0].values
    return {k: v for k, v in first.items() if all(e.values.get(k) == v for e in entries)}


def _in_unit(energy: Energy, unit: str) -> str:
    """To two digits of the uncertainty, which is rounded up."""
    factor = PER_HARTREE[unit]
    if not math.isfinite(energy.uncertainty):
        return f"{energy.value * factor:.6g} +- unknown {unit}"
    error = max(energy.uncertainty, _FINEST) * factor
    digits = max(0, 1 - math.floor(math.log10(error)))

    def rounded_up(value: float) -> str:
        return f"{math.ceil(value * 10**digits) / 10**digits:.{digits}f}"

    text = f"{energy.value * factor:.{digits}f} +- {rounded_up(error)} {unit}"
    if energy.basis_step is not None:
        text += f" ({rounded_up(energy.solver_uncertainty * factor)} from the solver)"
    return text


def _listed(heading: str, lines: Rows) -> Rows:
    width = max((len(label) for label, _ in lines[:_MOST_LISTED]), default=0)
    texts = [f"{label:<{width}}  {text}".strip() for label, text in lines[:_MOST_LISTED]]
    texts += [f"and {len(lines) - _MOST_LISTED} more"] * (len(lines) > _MOST_LISTED)
    return [("" if n else heading, text) for n, text in enumerate(texts)]


def _relative_rows(scan: Scan) -> Rows:
    """Left to the table where the job's sums are what can be compared."""
    relative, problems = scan.relative(), (result["problem"] for _, result in scan.solved())
    formulas = {str(sorted(atom[0] for atom in p.get("molecule.atoms", []))) for p in problems}
    if len(formulas) > 1 and scan.metadata.get("sums"):
        return []
    lines = [
        (label_of(e.values), _in_unit(own, scan.unit) if own.errors else "0, the lowest")
        for e in scan.entries
        if (own := relative.get(e.name))
    ]
    return _listed("Relative", lines) if len(lines) > 1 else []


def _sum_rows(sums: list[Sum], unit: str) -> Rows:
    def line(own: Sum) -> tuple[str, str]:
        label = f"{own.name}{' with NEVPT2' * own.with_nevpt2}  {label_of(own.values)}".strip()
        if own.energy is None:
            return label, "a point has no result"
        return label, _in_unit(own.energy, "Ha" if own.is_total else unit)

    rows = _listed("Sums", [line(own) for own in sums])
    has_limit = any(own.energy and own.energy.basis_step is not None for own in sums)
    return rows + [("Basis-set limit", FORMULA)] * has_limit


def _diatomic_rows(scan: Scan) -> Rows:
    rows, series = [], scan.series()
    for own in series:
        if not (found := diatomic_constants(own)):
            continue
        r_e, omega_e, depth = found.r_e, found.omega_e, found.depth
        other = scan.unit if scan.unit != "Ha" else "eV"
        rows += [("Curve", label_of(shared_values([e for e, _ in own])))] * (len(series) > 1)
        rows += [
            ("r_e", f"{r_e:.4f} bohr = {r_e.scaled(BOHR_IN_ANGSTROM):.4f} angstrom"),
            ("omega_e", f"{omega_e:.1f} / cm"),
            (
                "Well depth",
                f"{depth:.6f} Ha = {depth.scaled(PER_HARTREE[other]):.4f} {other}, "
                f"to {found.longest:.4g} bohr",
            ),
        ]
        if math.isinf(r_e.uncertainty):
            rows += [("Fit", "these points cannot tell how good it is; add some near r_e")]
    return rows


def describe_scan(scan: Scan) -> str:
    counts, sums, rows = Counter(entry.status for entry in scan.entries), scan.sums(), []
    head = f"{len(scan.entries)} points: " + ", ".join(f"{n} {s}" for s, n in counts.items())
    if solved := [(result["limit"], entry.name) for entry, result in scan.solved()]:
        limit, name = min(solved, key=lambda pair: pair[0]["energy"])
        rows.append(("Lowest energy", f"{limit_text(limit)} at {name}"))
    rows += _relative_rows(scan) + _diatomic_rows(scan) + _sum_rows(sums, scan.unit)
    tables = [scan.folder / CURVE, *[scan.folder / SUMS] * bool(sums)]
    return f"{head}\n{table([*rows, ('Table', ', '.join(map(str, tables)))])}"


def scan_warnings(scan: Scan, said: Collection[tuple[str, str]] = ()) -> list[str]:
    """Each once, with its points. One of a kind that has been `said` is left to the results."""
    points, old = defaultdict[str, list[str]](list), {words.gist(text) for _, text in said}
    for entry in scan.entries:
        for text in entry.result["warnings"] if entry.result else ():
            if words.gist(text) not in old:
                points[text].append(entry.name)
    own = [
        f"{', '.join(names[:3])}{f' and {len(names) - 3} more' * (len(names) > 3)}: {text}"
        for text, names in points.items()
    ]
    return own + [f"{name}: {text}" for name, text in scan.changes().items()]
