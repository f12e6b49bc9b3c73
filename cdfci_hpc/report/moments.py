"""The picture of a broken-symmetry run: its sites, its pairings and a dimer's spin ladder."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from cdfci_hpc.units import WAVENUMBERS_PER_HARTREE

_MOST_ARROWS = 8


def _name(pairing: dict[str, Any]) -> str:
    spins = pairing["spins"]
    arrows = "".join("↑" if spin > 0 else "↓" for spin in spins[:_MOST_ARROWS])
    return arrows + "…" * (len(spins) > _MOST_ARROWS)


def _draw_ladder(panel: Any, moments: dict[str, Any]) -> None:
    spins = [(rung["multiplicity"] - 1) / 2 for rung in moments["ladder"]]
    energies = np.array([rung["energy"] for rung in moments["ladder"]])
    bars = [WAVENUMBERS_PER_HARTREE * (rung["uncertainty"] or 0) for rung in moments["ladder"]]
    panel.errorbar(
        spins, WAVENUMBERS_PER_HARTREE * (energies - energies.min()), bars, fmt="o-", capsize=3
    )
    title = f"J = {moments['coupling_cm']:.1f} cm⁻¹, for $H = J S_A \\cdot S_B$"
    panel.set(xlabel="S", ylabel="energy / cm⁻¹", xticks=spins, title=title)


def moments_figure(moments: dict[str, Any]) -> Figure:
    count, pairings = 2 + bool(moments["ladder"]), moments["pairings"]
    figure = Figure((4.2 * count, 3.8), layout="constrained")
    panels = figure.subplots(1, count)
    sites = np.arange(1, len(pairings[0]["spins"]) + 1)
    panels[0].bar(sites - 0.2, pairings[0]["electrons"], 0.4, label="electrons")
    panels[0].bar(sites + 0.2, pairings[0]["spins"], 0.4, label="alpha − beta")
    panels[0].xaxis.set_major_locator(MaxNLocator(integer=True))
    panels[0].set_xlabel("site")
    for key, style, label in (("uhf_energy", "s", "UHF"), ("energy", "o", "correlated")):
        above = [1e3 * (pairing[key] - pairings[0][key]) for pairing in pairings]
        panels[1].plot(above, style, label=label)
    panels[1].set_xticks(range(len(pairings)), map(_name, pairings), rotation=45)
    panels[1].set_ylabel("above the chosen pairing / mHa")
    for panel in panels[:2]:
        panel.legend(fontsize="small")
    if moments["ladder"]:
        _draw_ladder(panels[2], moments)
    return figure
