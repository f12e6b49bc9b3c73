"""The picture of a state's orbital entropies and mutual information."""

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cdfci_hpc.solver.properties.analysis import Analysis

_RANGE = 1e-4
"""Of the colours, below the largest."""


def entanglement_figure(found: Analysis) -> Figure:
    figure, norb = Figure((6.2, 6.6), layout="constrained"), len(found.entropies)
    top, panel = figure.subplots(2, sharex=True, height_ratios=[1, 3.4])
    top.bar(np.arange(1, norb + 1), found.entropies)
    top.set_ylabel("orbital entropy")
    most, edges = max(found.mutual_information.max(), 1e-6), np.arange(norb + 1) + 0.5
    shown = np.maximum(found.mutual_information, _RANGE * most)
    mesh = panel.pcolormesh(edges, edges, shown, cmap="Blues", norm=LogNorm(_RANGE * most, most))
    panel.set(xlabel="orbital", ylabel="orbital", ylim=(edges[-1], edges[0]))
    for axis in (panel.xaxis, panel.yaxis):
        axis.set_major_locator(MaxNLocator(integer=True))
    figure.colorbar(mesh, ax=panel, label="mutual information")
    return figure
