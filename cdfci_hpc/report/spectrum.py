"""An absorption spectrum from a result's excitation energies and oscillator strengths."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cdfci_hpc.units import EV_PER_HARTREE

_WIDTH = 0.3
"""eV, at half height. It is only for the eye."""


def spectrum_figure(states: list[dict[str, Any]]) -> Figure | None:
    excited = [state for state in states[1:] if state["oscillator_strength"] is not None]
    if not excited:
        return None
    limits = np.array([state["limit"]["energy"] for state in excited])
    energies = EV_PER_HARTREE * (limits - states[0]["limit"]["energy"])
    strengths = np.array([state["oscillator_strength"] for state in excited])
    x = np.linspace(max(energies.min() - 3 * _WIDTH, 0), energies.max() + 3 * _WIDTH, 1000)
    figure = Figure((6.4, 4), layout="constrained")
    panel = figure.subplots()
    envelope = 0.5 ** ((2 * (x[:, None] - energies) / _WIDTH) ** 2) @ strengths
    panel.plot(x, envelope, lw=1, label=f"Gaussians, {_WIDTH} eV wide")
    panel.vlines(energies, 0, strengths, "C1")
    panel.plot(energies, strengths, "oC1", ms=4, label="states")
    panel.set(xlabel="excitation energy / eV", ylabel="oscillator strength")
    panel.legend(fontsize="small")
    return figure
