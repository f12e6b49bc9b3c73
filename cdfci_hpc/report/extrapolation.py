"""The picture of an extrapolation: its stages, the fitted line and the limit."""

from typing import Any

import numpy as np
from matplotlib.figure import Figure

from cdfci_hpc.report import words
from cdfci_hpc.store.following import state_name

_MOST_STATES, _COLUMNS = 12, 3
_WIDEST = 12
"""Times the last stage's second-order energy. Stages further out weigh little."""
_LABEL = {"textcoords": "offset points", "size": "x-small", "rotation": 90}
_LABEL_WIDTH = 0.025
"""Of the axis. A stage that is closer than this to a later one has no label."""


def _draw(panel: Any, pt2: dict[str, Any], limit: dict[str, Any]) -> None:
    """E - x, since beside E itself no scatter would show."""
    stages = pt2["stages"]
    reach = max(_WIDEST * stages[-1]["second_order"], *(s["second_order"] for s in stages[-3:]))
    shown = [stage for stage in stages if stage["second_order"] <= reach]
    x, energies, noise = (
        np.array([stage[key] for stage in shown])
        for key in ("second_order", "energy", "standard_error")
    )
    panel.errorbar(1e3 * x, energies - x, noise, fmt="o", ms=4, label="stages")
    labelled = np.inf
    for n in reversed(range(len(shown))):
        if abs(x[n] - labelled) > _LABEL_WIDTH * x.max():
            label, labelled = f"{shown[n]['determinants']:,}", x[n]
            panel.annotate(label, (1e3 * x[n], energies[n] - x[n]), (3, 5), **_LABEL)
    if (fitted := pt2["extrapolated"]) is not None:
        slope = pt2["slope"] or 1  # a full CI needs no fit
        ends = np.array([0, x.max()])
        panel.plot(1e3 * ends, fitted + (slope - 1) * ends, lw=1, label="weighted fit")
    label = f"{limit['energy']:.6f} ± {words.error(limit['uncertainty'])}, {limit['method']}"
    panel.errorbar(0, limit["energy"], limit["uncertainty"], fmt="s", ms=4, capsize=3, label=label)
    panel.set(xlabel="second-order energy / mHa", ylabel="energy with PT2 / Ha")
    panel.margins(x=0.08, y=0.2)
    panel.legend(fontsize="small")


def extrapolation_figure(states: list[dict[str, Any]]) -> Figure | None:
    """None without PT2, or for a result of release 0.1.0, which did not keep its fit."""
    fitted = [state for state in states if "slope" in (state["pt2"] or {})][:_MOST_STATES]
    if not fitted:
        return None
    rows, columns = -(-len(fitted) // _COLUMNS), min(len(fitted), _COLUMNS)
    figure = Figure((1.4 + 5 * columns, 4.2 * rows), layout="constrained")
    for number, state in enumerate(fitted, 1):
        panel = figure.add_subplot(rows, columns, number)
        _draw(panel, state["pt2"], state["limit"])
        panel.set_title(f"{state_name(state)}, with the determinants of its stages", size="medium")
    return figure
