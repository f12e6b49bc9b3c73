"""Pictures of a run or a scan, as PNG and PDF."""

from pathlib import Path
from typing import Any

import numpy as np
from matplotlib import colormaps, rc_context
from matplotlib.figure import Figure

from cdfci_hpc.errors import InputError
from cdfci_hpc.job.reference import read_reference
from cdfci_hpc.report.curves import curve_figure, sums_figure
from cdfci_hpc.report.extrapolation import extrapolation_figure
from cdfci_hpc.report.moments import moments_figure
from cdfci_hpc.report.spectrum import spectrum_figure
from cdfci_hpc.store.files import is_there, why_unread
from cdfci_hpc.store.history import read_history
from cdfci_hpc.store.results import read_result
from cdfci_hpc.store.scan import INDEX, Scan

_STYLE: Any = {"axes.grid": True, "grid.alpha": 0.25, "axes.formatter.useoffset": False}
_MOST_IN_LEGEND = 8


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


def _scan_figures(scan: Scan, reference: list[tuple[float, float]]) -> list[Path]:
    figures = {"curve": curve_figure(scan, reference), "sums": sums_figure(scan)}
    return [path for name, own in figures.items() if own for path in save(own, scan.folder / name)]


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
        return _scan_figures(scan, table) + _convergence(points, folder / "convergence")
