"""Pictures of a run or a scan, as PNG and PDF."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure

from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.terms import typeset
from cdfci_hpc.job.points import scan_value
from cdfci_hpc.job.reference import read_reference
from cdfci_hpc.report.extrapolation import extrapolation_figure
from cdfci_hpc.report.moments import moments_figure
from cdfci_hpc.report.spectroscopy import diatomic_constants
from cdfci_hpc.report.spectrum import spectrum_figure
from cdfci_hpc.store.files import is_there, why_unread
from cdfci_hpc.store.following import followed
from cdfci_hpc.store.history import read_history
from cdfci_hpc.store.results import read_result
from cdfci_hpc.store.scan import INDEX, Scan

_STYLE: Any = {"axes.grid": True, "grid.alpha": 0.25, "axes.formatter.useoffset": False}
_MOST_IN_LEGEND = 8


def _literal(text: str) -> str:
    """Matplotlib would set what stands between dollar signs as a formula."""
    return text.replace("$", r"\$")


def save(figure: Figure, stem: Path) -> list[Path]:
    paths = [stem.with_suffix(suffix) for suffix in (".png", ".pdf")]
    for path in paths:
        figure.savefig(path, dpi=130)
    return paths


def _convergence(folders: dict[str, Path], stem: Path) -> list[Path]:
    figure = Figure((11, 3.8), layout="constrained")
    axes = figure.subplots(1, 3, sharex=True)
    for n, (name, folder) in enumerate(folders.items()):
        history = [m for m in read_history(folder) if m.seconds > 0 and m.limit[1] < np.inf]
        colour = colormaps["viridis"](0.9 * n / max(len(folders) - 1, 1))
        seconds = [moment.seconds for moment in history]
        series = [
            [max(m.limit[1], 1e-16) for m in history],
            [m.determinants for m in history],
            [m.memory_bytes / 1e9 for m in history],
        ]
        is_listed = n % -(-len(folders) // _MOST_IN_LEGEND) == 0
        for panel, values in zip(axes, series, strict=True):
            panel.plot(seconds, values, color=colour, label=name if is_listed else None)
        result = read_result(folder)
        if len(folders) == 1 and result and result["limit"]["method"] == "extrapolated":
            above = [moment.energy - result["limit"]["energy"] for moment in history]
            axes[0].plot(seconds, above, "--", color="C1", label="variational, above the limit")
    if not any(len(line.get_xdata()) for line in axes[0].lines):
        return []
    for panel, label in zip(
        axes, ("uncertainty of the limit / Ha", "determinants", "memory / GB"), strict=True
    ):
        panel.set(xlabel="time / s", ylabel=label)
        panel.set_xscale("log")
    for panel in axes[:2]:
        panel.set_yscale("log")
    axes[2].set_ylim(bottom=0)
    axes[0].legend(fontsize="small")
    return save(figure, stem)


def _fits(folder: Path) -> list[Path]:
    states = (read_result(folder) or {}).get("states", [])
    figure = extrapolation_figure(states)
    return save(figure, folder / "extrapolation") if figure else []


def _moments(folder: Path) -> list[Path]:
    moments = (read_result(folder) or {}).get("moments")
    return save(moments_figure(moments), folder / "moments") if moments else []


def _spectrum(folder: Path) -> list[Path]:
    figure = spectrum_figure((read_result(folder) or {}).get("states", []))
    return save(figure, folder / "spectrum") if figure else []


def _draw_limits(
    panel: Any,
    x: list[Any],
    results: list[dict[str, Any]],
    style: str,
    zero: Any = 0.0,
    unit: float = 1.0,
) -> None:
    """With the variational energies, where they differ."""
    limits = [result["limit"] for result in results]
    energies = unit * (np.array([limit["energy"] for limit in limits]) - zero)
    bars = [unit * (limit["uncertainty"] or 0) for limit in limits]
    panel.errorbar(x, energies, bars, fmt=style, ms=3, capsize=3, label="limit")
    if any(result["energy"] != result["limit"]["energy"] for result in results):
        variational = unit * (np.array([result["energy"] for result in results]) - zero)
        panel.plot(x, variational, "s", ms=3, label="variational")


def _draw_states(panel: Any, x: list[Any], results: list[dict[str, Any]]) -> None:
    if all(len(result["states"]) == 1 for result in results):
        _draw_limits(panel, x, results, "o-")
        return
    colours: dict[str, str] = {}
    for curve in followed(results):
        term, is_new = curve.labels["term"], curve.name not in colours
        name = curve.name.replace(term, typeset(term)) if term else _literal(curve.name)
        colour = colours.setdefault(curve.name, f"C{len(colours)}")
        energies = [
            curve.states[n]["limit"]["energy"] if n in curve.states else np.nan
            for n in range(len(x))
        ]
        panel.plot(x, energies, "o-", ms=3, color=colour, label=name if is_new else None)


def _draw_differences(
    panel: Any, x: list[Any], results: list[dict[str, Any]], reference: dict[Any, float]
) -> None:
    shared = [n for n, place in enumerate(x) if place in reference]
    zero = np.array([reference[x[n]] for n in shared])
    _draw_limits(panel, [x[n] for n in shared], [results[n] for n in shared], "o", zero, unit=1e3)
    panel.axhline(0, color="black", lw=0.6)
    panel.set_ylabel("E − reference / mHa")


def _curve(scan: Scan, reference: list[tuple[float, float]]) -> list[Path]:
    solved = [(entry, entry.result) for entry in scan.entries if entry.result and not entry.failure]
    if not solved:
        return []
    results, variables = [result for _, result in solved], list(solved[0][0].values)
    x: list[Any] = [scan_value(entry.values[variables[0]]) for entry, _ in solved]
    label = " / ".join([variables[0], *filter(None, [scan.metadata["units"].get(variables[0])])])
    if len(variables) > 1 or not all(isinstance(place, float) for place in x):
        x, label, reference = (
            [_literal(", ".join(e.values.values())) for e, _ in solved],
            ", ".join(variables),
            [],
        )

    figure = Figure((6.4, 6.2 if reference else 4.6), layout="constrained")
    panels = figure.subplots(
        1 + bool(reference),
        sharex=True,
        squeeze=False,
        height_ratios=[3, 1.3][: 1 + bool(reference)],
    )[:, 0]
    _draw_states(panels[0], x, results)
    if reference:
        panels[0].plot(*zip(*reference, strict=True), "k+", ms=6, mew=0.7, label="reference")
        _draw_differences(panels[1], x, results, dict(reference))
    if constants := diatomic_constants(scan):
        panels[0].set_title(
            f"$r_e$ = {constants.r_e:.4f} bohr,  $ω_e$ = {constants.omega_e:.1f} cm⁻¹,  "
            f"depth = {constants.depth:.5f} Ha".replace("+-", "±"),
            fontsize="small",
        )
    panels[0].set_ylabel("energy / Ha")
    panels[0].legend(fontsize="small")
    panels[-1].set_xlabel(label)
    if isinstance(x[0], str):
        panels[-1].tick_params("x", labelrotation=90)
    return save(figure, scan.folder / "curve")


def plot(folder: Path, reference: Path | None = None) -> list[Path]:
    """Returns the files written."""
    scan = Scan.read(folder)
    if scan is None and is_there(folder / INDEX):
        raise InputError(why_unread(folder / INDEX))
    if scan is None and not read_history(folder):
        raise InputError(f"{folder}: no run to plot")
    with rc_context(_STYLE):
        if scan is None:
            convergence = _convergence({"estimate": folder}, folder / "convergence")
            return convergence + _fits(folder) + _moments(folder) + _spectrum(folder)
        table = (
            read_reference(reference)
            if reference
            else [(x, e) for x, e in scan.metadata["reference"]]
        )
        points = {entry.name: folder / entry.name for entry in scan.entries}
        return _curve(scan, table) + _convergence(points, folder / "convergence")
