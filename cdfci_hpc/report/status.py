"""Where a run stands, from its files alone, and how long it may still take."""

import statistics
from pathlib import Path

from cdfci_hpc import figures
from cdfci_hpc.errors import InputError
from cdfci_hpc.report import summary, words
from cdfci_hpc.report.scan_summary import describe_scan
from cdfci_hpc.store.activity import read_activity
from cdfci_hpc.store.casscf import read_cycle
from cdfci_hpc.store.files import is_there, why_unread
from cdfci_hpc.store.history import read_history
from cdfci_hpc.store.lock import is_locked
from cdfci_hpc.store.results import REQUEST, RESULT, read_request, read_result
from cdfci_hpc.store.scan import INDEX, Scan


def _live(folder: Path) -> tuple[str, float | None, list[str]]:
    """Its line, the seconds that are left, and the lines of its forecast."""
    history, request = read_history(folder), read_request(folder)
    activity, forecast = read_activity(folder)
    if not history and (cycle := read_cycle(folder)):
        return words.casscf(cycle.energy, cycle.seconds), None, []
    if not history or request is None:
        return f"preparing the Hamiltonian  {words.activity(activity)}".rstrip(), None, []
    last, activity = history[-1], activity if is_locked(folder) else None
    line = (
        f"E = {last.energy:.9f}  {words.limit(*last.limit)}  {last.determinants:,} "
        f"determinants  {figures.size(last.memory_bytes)}  after {figures.duration(last.seconds)}"
        f"  {words.activity(activity)}"
    ).rstrip()
    if forecast is None:
        return line, None, []
    left = max(forecast.seconds - last.seconds, (activity and activity.seconds_left) or 0.0)
    rows = summary.forecast_rows(forecast, request["job"]["solver"]["tolerance"])
    return line, left, [summary.table(rows)]


def _time_left(seconds: float | None) -> str:
    if seconds is None:
        return "time left: too early to tell"
    text = figures.rough_duration(seconds) if seconds else "the last tasks"
    return f"time left: {'about ' * text[0].isdigit()}{text}"


def _run_status(folder: Path) -> str:
    line, left, forecast = _live(folder)
    if is_locked(folder):
        return "\n".join([f"running  {line}", *forecast, _time_left(left)])
    result, history = read_result(folder), read_history(folder)
    if result and not (history and history[-1].iterations > result["iterations"]):
        return "\n".join(
            [summary.run_summary(result), *(f"warning: {w}" for w in result["warnings"])]
        )
    line = f"not running; the same command resumes it. Last seen: {line}"
    return "\n".join([line, *forecast, _time_left(left)])


def _scan_status(scan: Scan) -> str:
    lines, running, waiting = [], [], 0
    totals = [e.result["seconds"] for e in scan.entries if e.result and e.status == "converged"]
    for entry in scan.entries:
        if is_locked(scan.folder / entry.name):
            line, left, _ = _live(scan.folder / entry.name)
            line = f"running  {line}"
            running.append(left)
        elif entry.result and entry.status not in ("pending", "failed"):
            line = summary.one_line(entry.result)
        else:
            line = f"{entry.status}  {entry.failure or ''}".rstrip()
            waiting += entry.status == "pending"
        lines.append(f"{entry.name:<14} {line}")
    if not is_locked(scan.folder):
        return "\n".join([*lines, describe_scan(scan)])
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
