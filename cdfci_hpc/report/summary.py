"""What a run found, in a few lines."""

import itertools
import math
from typing import Any

from cdfci_hpc import figures
from cdfci_hpc.report import words
from cdfci_hpc.solver.properties.forecast import Forecast, Prospect
from cdfci_hpc.store.following import state_name
from cdfci_hpc.units import EV_PER_HARTREE

_MOST_LISTED = 24
_ONE_LEVEL = 0.05
"""1/cm."""


def _full_name(state: dict[str, Any]) -> str:
    return state_name(state) + (f" ({state['term']})" if state.get("term") else "")


def one_line(result: dict[str, Any]) -> str:
    limit = result["limit"]
    return (
        f"{result['status']}  E = {result['energy']:.9f}  "
        f"{words.limit(limit['energy'], limit['uncertainty'])}  "
        f"{_full_name(result['states'][0])}  {figures.duration(result['seconds'])}"
    )


def limit_text(limit: dict[str, Any]) -> str:
    return f"{limit['energy']:.10f} +- {words.error(limit['uncertainty'])} Ha ({limit['method']})"


def _pt2_rows(pt2: dict[str, Any]) -> list[tuple[str, str]]:
    """A result of release 0.1.0 has no standard error, and does not name its wavefunction."""
    total, how = f"{pt2['total']:.10f}", "unscreened"
    if pt2.get("standard_error"):
        total, how = f"{total} +- {words.error(pt2['standard_error'])}", "sampled"
    elif pt2["epsilon"]:
        how = f"terms to {pt2['epsilon']:.1e} dropped, effect under {pt2['screening_error']:.1e}"
    if "determinants" in pt2:
        how += f"; on {pt2['determinants']:,} determinants at {pt2['variational_energy']:.7f}"
    return [("  with PT2", f"{total} Ha ({how})")]


def _excitation(own: dict[str, Any], lowest: dict[str, Any]) -> str:
    text = f"{(own['energy'] - lowest['energy']) * EV_PER_HARTREE:.4f}"
    if None not in (errors := (own["uncertainty"], lowest["uncertainty"])):
        text += f" +- {math.hypot(*errors) * EV_PER_HARTREE:.4f}"
    return f"{text} eV"


def _state_rows(
    state: dict[str, Any], number: int, lowest: dict[str, Any]
) -> list[tuple[str, str]]:
    spin = "" if state["spin_square"] is None else f", <S^2> = {state['spin_square']:.4f}"
    if (state.get("degeneracy") or 1) > 1:
        spin += f", one of {state['degeneracy']} partners by symmetry"
    rows = [
        (f"State {number}" if number else "State", _full_name(state) + spin),
        ("  limit", limit_text(state["limit"])),
        (
            "  energy",
            f"{state['energy']:.10f} Ha, variational; "
            f"estimated error {words.error(state['estimated_error'])}",
        ),
    ]
    if state["pt2"]:
        rows += _pt2_rows(state["pt2"])
    if nevpt2 := state.get("nevpt2"):
        error = words.error(math.hypot(nevpt2["uncertainty"], state["limit"]["uncertainty"] or 0))
        text = f"{nevpt2['total']:.10f} +- {error} Ha (correction {nevpt2['correction']:.8f})"
        rows.append(("  with NEVPT2", text))
    if number > 1:
        strength, text = state["oscillator_strength"], _excitation(state["limit"], lowest["limit"])
        if "extrapolated" in (state["limit"]["method"], lowest["limit"]["method"]):
            text += f" extrapolated, {state['excitation_energy_ev']:.4f} eV variational"
        rows.append(("  excitation", text + ("" if strength is None else f", f = {strength:.4f}")))
    for n, pair in enumerate(state.get("transitions") or ()):
        text = f"{pair['weight']:.2f}  {pair['hole']} -> {pair['particle']}"
        rows.append(("" if n else "  transition", text))
    if state["dipole_debye"]:
        parts = ", ".join(f"{round(x, 4) + 0.0:.4f}" for x in state["dipole_debye"])
        rows.append(("  dipole", f"{math.hypot(*state['dipole_debye']):.4f} D ({parts})"))
    if occupations := state["natural_occupations"]:
        frontier = sorted(sorted(occupations, key=lambda n: abs(n - 1))[:8], reverse=True)
        rows.append(("  occupations", " ".join(f"{n:.3f}" for n in frontier) + " (nearest to 1)"))
    shown = state["leading_determinants"][:3]
    width = max((len(d["occupation"].rstrip("0")) for d in shown), default=0)
    for n, d in enumerate(shown):
        rows.append(
            ("" if n else "  leading", f"{d['coefficient']:+.4f}  {d['occupation'][:width]}")
        )
    return rows


def _moment_rows(moments: dict[str, Any]) -> list[tuple[str, str]]:
    multiplicity, spin = moments["multiplicity"], "lowest spin, which is not yet known"
    if multiplicity:
        spin = f"state of multiplicity {multiplicity}"
    rows = [("Local moments", f"the limit is that of the {spin}; the other rows above")]
    rows.append(("", "describe the broken-symmetry wavefunction"))
    for pairing in moments["pairings"][:1]:
        for name, form in (("spins", "+.2f"), ("electrons", ".2f")):
            values = [f"{value:{form}}" for value in pairing[name]]
            rows.append((f"  {name}", " ".join(values[:12]) + " ..." * (len(values) > 12)))
    if (coupling := moments["coupling_cm"]) is not None:
        error = moments["coupling_uncertainty_cm"]
        text = f"{coupling:.1f} +- {'?' if error is None else format(error, '.1f')} / cm"
        rows.append(("  J", f"{text}, for H = J S_A . S_B"))
    return rows


def _active_rows(orbitals: list[dict[str, Any]]) -> list[tuple[str, str]]:
    nearest = sorted(orbitals, key=lambda own: abs(own["occupation"] - 1))[:_MOST_LISTED]
    lines = [f"{own['occupation']:.4f}  {own['atoms']}" for own in orbitals if own in nearest]
    lines += [f"and {len(orbitals) - len(nearest)} more"] * (len(orbitals) > len(nearest))
    return [("" if n else "Active orbitals", line) for n, line in enumerate(lines)]


def _level_rows(found: dict[str, Any]) -> list[tuple[str, str]]:
    """Degenerate levels share a line, with the mean of their weights."""
    levels, lines = found["levels_cm"], []
    firsts = [n for n, level in enumerate(levels) if not n or level - levels[n - 1] > _ONE_LEVEL]
    for first, end in itertools.pairwise([*firsts, len(levels)]):
        weights = [
            sum(own) / (end - first) for own in zip(*found["weights"][first:end], strict=True)
        ]
        leading = sorted(range(len(weights)), key=lambda n: -round(weights[n], 2))[:3]
        text = ", ".join(f"{weights[n]:.0%} state {n + 1}" for n in leading if weights[n] > 0.05)
        if g := found["g_values"][first]:
            text += "; g = " + " ".join(f"{value:.4f}" for value in g)
        lines.append(f"{levels[first]:10.2f} / cm  x{end - first}  {text}")
    lines = lines[:_MOST_LISTED] + ["..."] * (len(lines) > _MOST_LISTED)
    head = "Spin-orbit", f"levels above {found['energy']:.10f} Ha"
    return [head, *(("", line) for line in lines)]


def _prospect(own: Prospect) -> str:
    return (
        f"{figures.count(own.determinants)} determinants, {figures.size(own.memory_bytes)}, "
        f"{figures.rough_duration(own.seconds)}"
    )


def forecast_rows(forecast: Forecast, tolerance: float) -> list[tuple[str, str]]:
    reach = (f"{own.reachable:.0e}" for own in (forecast.without_pt2, forecast.with_pt2))
    return [
        ("Forecast", f"for the whole run to a tolerance of {tolerance:g}"),
        ("  without PT2", _prospect(forecast.without_pt2)),
        ("  with PT2", _prospect(forecast.with_pt2)),
        (
            f"  in {figures.size(forecast.budget_bytes)}",
            "it can reach about {}, or {} with PT2".format(*reach),
        ),
    ]


def table(rows: list[tuple[str, str]]) -> str:
    return "\n".join(f"{label:<16}{text}" for label, text in rows)


def run_summary(result: dict[str, Any]) -> str:
    states = result["states"]
    rows = [("Status", result["status"])]
    for number, state in enumerate(states, 1):
        rows += _state_rows(state, number if len(states) > 1 else 0, states[0])
    rows += _moment_rows(result["moments"]) if result.get("moments") else []
    rows += _active_rows(result.get("active_orbitals") or [])
    rows += _level_rows(result["spin_orbit"]) if result.get("spin_orbit") else []
    rows += [
        (
            "Reference",
            f"{result['reference_energy']:.10f} Ha; "
            f"{result['electrons']} electrons in {result['norb']} orbitals",
        ),
        (
            "Cost",
            f"{result['determinants']:,} determinants, {result['iterations']:,} updates, "
            f"{figures.duration(result['seconds'])}",
        ),
    ]
    if forecast := Forecast.from_json(result.get("forecast")):
        rows += forecast_rows(forecast, result["job"]["solver"]["tolerance"])
    return table(rows)
