"""`curve`: a scan. Every rank computes; a thread on the first one hands out the points."""

import argparse
import contextlib
import sys
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from cdfci_hpc.commands import failures
from cdfci_hpc.commands.farm.dispatcher import Dispatcher
from cdfci_hpc.commands.farm.worker import Worker
from cdfci_hpc.commands.ranks.join import join_world
from cdfci_hpc.commands.ranks.world import World
from cdfci_hpc.commands.run import draw
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.job.reference import read_reference
from cdfci_hpc.report import scan_summary, words
from cdfci_hpc.store import checkpoint, earlier, results
from cdfci_hpc.store.lock import locked
from cdfci_hpc.store.scan import Entry, Scan
from cdfci_hpc.store.scan_tables import ScanWriter


def _plan(source: JobFile, folder: Path) -> Scan:
    """The job's points and those that earlier jobs finished here, marked where work is due."""
    if checkpoint.exists(folder):
        raise InputError(f"{folder} holds a single calculation; give another --output, or --fresh")
    before = Scan.read(folder) or Scan(folder)
    points = {point.name: point for point in source.points}
    entries = {name: Entry(point.values, is_due=True) for name, point in points.items()}
    for entry in before.entries:
        if not (stored := earlier.stored_problem(folder / entry.name)):
            continue
        if list(entry.values) != list(source.scan):
            raise InputError(
                f"{folder} holds a scan over other variables; give another --output, or --fresh"
            )
        point = points.get(entry.name) or source.point(entry.values)
        if point is None or (point.fcidump is not None and not point.fcidump.is_file()):
            continue
        request = results.request_of(point)
        earlier.check_same_problem(folder / entry.name, stored, request["problem"])
        is_due = entry.name in points and not earlier.finished_result(folder / entry.name, request)
        if entry.name in points or entry.result:
            entries[entry.name] = Entry(point.values, None, entry.result, is_due)
    table = source.job.plot.reference
    metadata = {
        "units": {name: unit for point in source.points for name, unit in point.units.items()},
        "energy_unit": source.job.energy_unit,
        "sums": {
            name: [{"factor": factor, "values": values} for factor, values in summands]
            for name, summands in source.sums.items()
        },
        "reference": read_reference(source.beside(table)) if table else [],
    }
    scan = Scan(folder, list(entries.values()), metadata)
    scan.sort()
    return scan


def _open(arguments: argparse.Namespace, held: contextlib.ExitStack) -> tuple[JobFile, Scan]:
    source, folder = JobFile(arguments.job, arguments.set), arguments.output
    if not source.scan:
        raise InputError(f"{source.path}: there is no `scan`; give a single calculation to `run`")
    held.enter_context(locked(folder))
    if arguments.fresh and (aside := earlier.move_aside(folder)):
        words.say(f"The earlier work is now in {aside}")
    scan = _plan(source, folder)
    ScanWriter(scan).write()
    return source, scan


def _conclude(dispatcher: Dispatcher, budget: int | None) -> None:
    scan = dispatcher.scan
    words.say(scan_summary.describe_scan(scan))
    for warning in scan_summary.scan_warnings(scan, dispatcher.progress.said):
        words.warn(warning)
    for cause, names in dispatcher.failed.items():
        which = names[0] if len(names) == 1 else f"{len(names)} points"
        words.say(f"error: {cause} ({which})", sys.stderr)
    if dispatcher.is_interrupted:
        failures.tell_interruption(dispatcher.status)
    else:
        draw(scan.folder, budget, len(scan.entries))


def _lead(world: World, dispatcher: Dispatcher, worker: Worker) -> int:
    if not world.takes_threads:
        words.warn("this MPI takes calls from one thread only, so the first rank will not compute")
        dispatcher.run()
        return dispatcher.status
    with ThreadPoolExecutor(1) as thread:
        dispatching = thread.submit(dispatcher.run)
        status = worker.run()
        dispatching.result()
    return status


def curve(arguments: argparse.Namespace) -> int:
    world = join_world()
    with contextlib.ExitStack() as held:
        with world.failing_together(world.comm):
            source, scan = world.comm.on_rank_zero(lambda: _open(arguments, held))
            group_size = source.job.resources.ranks_per_point
            seats, comm = world.seats(source.job.resources.memory), world.group(group_size)
        worker = Worker(world, comm, source, scan.folder)
        if world.comm.rank:
            status = worker.run()
        else:
            dispatcher = Dispatcher(world, seats, group_size, source.points, scan)
            status = _lead(world, dispatcher, worker)
            _conclude(dispatcher, source.job.resources.memory)
    world.flush()
    return status
