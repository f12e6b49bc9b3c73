"""Where a run stands, from its files alone, and how long it may still take."""

import math
import statistics
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.report import summary, words
from cdfci_hpc.store.activity import read_activity
from cdfci_hpc.store.files import is_there, why_unread
from cdfci_hpc.store.history import Moment, read_history
from cdfci_hpc.store.lock import is_locked
from cdfci_hpc.store.results import REQUEST, RESULT, read_request, read_result
from cdfci_hpc.store.scan import INDEX, Scan

_PT2_LEVERAGE = 20
"""The variational error's estimate, over the uncertainty of the limit. Benzene, Cr2 and N2 end at
14 to 30."""


def seconds_left(history: list[Moment], tolerance: float) -> float | None:
    """Continues the power law that the error has followed over the last nine tenths of the time."""
    recent = [
        m
        for m in history
        if 0 < m.estimated_error < math.inf and 10 * m.seconds >= history[-1].seconds > 0
    ]
    if len({moment.seconds for moment in recent}) < 3:
        return None
    slope = statistics.linear_regression(
        [math.log(m.seconds) for m in recent], [math.log(m.estimated_error) for m in recent]
    ).slope
    last = recent[-1]
    growth = max(last.estimated_error / tolerance, 1) ** (1 / min(max(-slope, 0.3), 2.0))
    return float(last.seconds * (growth - 1))


def _live(folder: Path) -> tuple[str, float | None]:
    history, request = read_history(folder), read_request(folder)
    if not history or request is None:
        return f"preparing the Hamiltonian  {words.activity(read_activity(folder))}".rstrip(), None
    solver, last = request["job"]["solver"], history[-1]
    left = seconds_left(history, solver["tolerance"] * (_PT2_LEVERAGE if solver["pt2"] else 1))
    line = (
        f"E = {last.energy:.9f}  {words.limit(*last.limit)}  {last.determinants:,} "
        f"determinants  {words.size(last.memory_bytes)}  after {words.duration(last.seconds)}"
    )
    if (activity := read_activity(folder)) and is_locked(folder):
        line += f"  {words.activity(activity)}"
        if left is not None:
            left = max(left, activity.seconds_left or 0.0)
    return line, left


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return "time left: too early to tell"
    return "time left: " + (f"about {words.duration(seconds)}" if seconds else "the last tasks")


def _run_status(folder: Path) -> str:
    line, left = _live(folder)
    if is_locked(folder):
        return f"running  {line}\n{_time_left(left)}"
    result, history = read_result(folder), read_history(folder)
    if result and not (history and history[-1].iterations > result["iterations"]):
        return "\n".join(
            [summary.run_summary(result), *(f"warning: {w}" for w in result["warnings"])]
        )
    return f"not running; the same command resumes it. Last seen: {line}\n{_time_left(left)}"


def _scan_status(scan: Scan) -> str:
    lines, running, waiting = [], [], 0
    totals = [e.result["seconds"] for e in scan.entries if e.result and e.status == "converged"]
    for entry in scan.entries:
        if is_locked(scan.folder / entry.name):
            line, left = _live(scan.folder / entry.name)
            line = f"running  {line}"
            running.append(left)
        elif entry.result and entry.status not in ("pending", "failed"):
            line = summary.one_line(entry.result)
        else:
            line = f"{entry.status}  {entry.failure or ''}".rstrip()
            waiting += entry.status == "pending"
        lines.append(f"{entry.name:<14} {line}")
    if not is_locked(scan.folder):
        return "\n".join([*lines, summary.scan_summary(scan)])
    known = [left for left in running if left is not None]
    estimate = None
    if typical := totals or known:
        unknown = (waiting + len(running) - len(known)) * statistics.mean(typical)
        estimate = max([(sum(known) + unknown) / max(len(running), 1), *known])
    done = len(scan.entries) - waiting - len(running)
    return "\n".join(
        [
            *lines,
            f"{done} of {len(scan.entries)} points done, {len(running)} running; "
            f"{_time_left(estimate)}",
        ]
    )


def describe(folder: Path) -> str:
    if scan := Scan.read(folder):
        return _scan_status(scan)
    for name, read in ((INDEX, Scan.read), (REQUEST, read_request), (RESULT, read_result)):
        if is_there(folder / name) and read(folder) is None:
            raise InputError(why_unread(folder / name))
    if not is_there(folder / REQUEST) and not is_there(folder / RESULT):
        raise InputError(f"{folder}: not the output folder of a run")
    return _run_status(folder)
