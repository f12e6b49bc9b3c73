"""The pictures of a scan: its curves, and its sums."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cdfci_hpc.hamiltonian.terms import typeset
from cdfci_hpc.job.points import scan_value
from cdfci_hpc.report.scan_summary import label_of, shared_values
from cdfci_hpc.report.spectroscopy import diatomic_constants
from cdfci_hpc.store.following import followed
from cdfci_hpc.store.scan import Scan
from cdfci_hpc.units import PER_HARTREE

_MOST_PANELS = 6


def _literal(text: str) -> str:
    """Matplotlib would set what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def _axis(scan: Scan, lines: list[list[dict[str, str]]]) -> tuple[str | None, str]:
    """The one variable with numbers that changes along these lines, if any, and the label."""
    names = list(lines[0][0])
    varied = [n for n in names if any(len({v.get(n) for v in line}) > 1 for line in lines)]
    varied = varied or names
    values = (scan_value(own.get(varied[0], "")) for line in lines for own in line)
    if len(varied) != 1 or not all(isinstance(value, float) for value in values):
        return None, _literal(", ".join(names))
    return varied[0], " / ".join(filter(None, [*varied, scan.metadata["units"].get(varied[0])]))


def _place(values: dict[str, str], variable: str | None) -> Any:
    return scan_value(values[variable]) if variable else _literal(", ".join(values.values()))


@dataclass(frozen=True)
class _Trace:
    name: str
    """Empty if there is no other."""
    x: list[Any]
    results: list[dict[str, Any]]
    bars: list[float]
    """In hartree."""


def _draw_limits(panel: Any, trace: _Trace, style: str, zero: Any, unit: float) -> None:
    """With the variational energies, where they differ."""
    limits, variational = np.array([[r["limit"]["energy"], r["energy"]] for r in trace.results]).T
    bars = unit * np.nan_to_num(trace.bars, posinf=0)
    drawn = panel.errorbar(trace.x, unit * (limits - zero), bars, fmt=style, ms=3, capsize=3)
    drawn.set_label(trace.name or "limit")
    if (limits != variational).any():
        colour, label = (drawn[0].get_color(), None) if trace.name else ("C1", "variational")
        panel.plot(trace.x, unit * (variational - zero), "s", ms=3, color=colour, label=label)


def _draw_states(panel: Any, trace: _Trace, style: str, zero: float, unit: float) -> None:
    if all(len(result["states"]) == 1 for result in trace.results):
        _draw_limits(panel, trace, style, zero, unit)
        return
    colours: dict[str, str] = {}
    for curve in followed(trace.results):
        term, colour = curve.labels["term"], colours.get(curve.name)
        name = curve.name.replace(term, typeset(term)) if term else _literal(curve.name)
        energies = np.full(len(trace.x), np.nan)
        for n, state in curve.states.items():
            energies[n] = state["limit"]["energy"]
        label = None if colour else f"{name} {trace.name}".strip()
        (line,) = panel.plot(
            trace.x, unit * (energies - zero), style, ms=3, color=colour, label=label
        )
        colours[curve.name] = line.get_color()


def _draw_differences(panel: Any, trace: _Trace, reference: dict[Any, float]) -> None:
    shared = [n for n, place in enumerate(trace.x) if place in reference]
    x, results = [trace.x[n] for n in shared], [trace.results[n] for n in shared]
    if shared:
        own = _Trace(trace.name, x, results, [r["limit"]["uncertainty"] or 0 for r in results])
        _draw_limits(panel, own, "o", np.array([reference[place] for place in x]), 1e3)
    panel.axhline(0, color="black", lw=0.6)
    panel.set_ylabel("E − reference / mHa")


def _traces(scan: Scan) -> tuple[list[_Trace], str | None, str]:
    """Points that form no curves are one trace. With the variable and the label of the axis."""
    series, relative, traces = scan.series(), scan.relative(), []
    variable, label = _axis(scan, [[entry.values for entry, _ in own] for own in series])
    if variable is None or all(len(own) == 1 for own in series):
        series = [scan.solved()]
    for own in series:
        if variable:
            own.sort(key=lambda pair: _place(pair[0].values, variable))
        entries, results = [entry for entry, _ in own], [result for _, result in own]
        name = _literal(label_of(shared_values(entries))) * (len(series) > 1)
        x = [_place(entry.values, variable) for entry in entries]
        traces.append(_Trace(name, x, results, [relative[e.name].uncertainty for e in entries]))
    return traces, variable, label


def curve_figure(scan: Scan, reference: list[tuple[float, float]]) -> Figure | None:
    """From the lowest limit in the job's unit, with the total energy on the other side."""
    if not (solved := scan.solved()):
        return None
    traces, variable, label = _traces(scan)
    zero, unit = min(result["limit"]["energy"] for _, result in solved), PER_HARTREE[scan.unit]
    count = 2 if reference and variable else 1
    figure = Figure((7, 6.2 if count > 1 else 4.6), layout="constrained")
    panels = figure.subplots(count, sharex=True, squeeze=False, height_ratios=[3, 1.3][:count])[
        :, 0
    ]
    for trace in traces:
        _draw_states(panels[0], trace, "o-" if variable else "o", zero, unit)
        if count > 1:
            _draw_differences(panels[1], trace, dict(reference))
    if count > 1:
        x, energies = np.array(reference).T
        panels[0].plot(x, unit * (energies - zero), "k+", ms=6, mew=0.7, label="reference")
    if len(series := scan.series()) == 1 and (constants := diatomic_constants(series[0])):
        panels[0].set_title(
            f"$r_e$ = {constants.r_e:.4f} bohr,  $ω_e$ = {constants.omega_e:.1f} cm⁻¹,  "
            f"depth = {constants.depth:.5f} Ha".replace("+-", "±"),
            fontsize="small",
        )
    panels[0].set_ylabel(f"relative energy / {scan.unit}".replace("/ 1/cm", "/ cm⁻¹"))
    totals = panels[0].secondary_yaxis(
        "right", (lambda e: zero + e / unit, lambda e: (e - zero) * unit)
    )
    totals.set_ylabel("energy / Ha")
    panels[0].legend(fontsize="small")
    panels[-1].set_xlabel(label)
    panels[-1].tick_params("x", labelrotation=0 if variable else 90)
    return figure


def sums_figure(scan: Scan) -> Figure | None:
    """A panel for each of the job's first sums."""
    sums = [(own, own.energy) for own in scan.sums() if own.energy and not own.is_total]
    if not (names := list(dict.fromkeys(own.name for own, _ in sums))[:_MOST_PANELS]):
        return None
    figure, unit = Figure((1 + 3.6 * len(names), 4.2), layout="constrained"), PER_HARTREE[scan.unit]
    for name, panel in zip(names, figure.subplots(1, len(names), squeeze=False)[0], strict=True):
        values = [own.values for own, _ in sums if own.name == name]
        variable, label = _axis(scan, [values]) if values[0] else (None, "")
        for level, with_nevpt2 in (("limit", False), ("with NEVPT2", True)):
            rows = [
                (own, e) for own, e in sums if (own.name, own.with_nevpt2) == (name, with_nevpt2)
            ]
            if rows:
                x = [_place(own.values, variable) for own, _ in rows]
                energies, bars = unit * np.array([[e.value, e.uncertainty] for _, e in rows]).T
                bars = np.nan_to_num(bars, posinf=0)
                panel.errorbar(x, energies, bars, fmt="o", ms=4, capsize=3, label=level)
        panel.set(
            xlabel=label, ylabel=f"{_literal(name)} / {scan.unit}".replace("/ 1/cm", "/ cm⁻¹")
        )
        panel.tick_params("x", labelrotation=0 if variable else 30)
        panel.margins(x=0.15)
        panel.legend(fontsize="small")
    return figure
