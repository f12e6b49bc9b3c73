"""`run`: one calculation, on all the ranks there are."""

import argparse
import math
from pathlib import Path

from cdfci_hpc import machine
from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.point.run import PointRun, Record
from cdfci_hpc.commands.ranks import launcher, shares
from cdfci_hpc.commands.ranks.join import join_world
from cdfci_hpc.errors import InputError
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.machine.numa import interleave_memory
from cdfci_hpc.report import summary, words
from cdfci_hpc.report.progress import Progress
from cdfci_hpc.runtime.runtime import Runtime
from cdfci_hpc.store.history import Moment

_WORTH_PLOTTING = 60.0
"""Seconds. Drawing takes about one, which a quick look at a FCIDUMP should not pay."""
_WORTH_PLOTTING_AGAIN = 600.0
"""Seconds of `max_time`. A shorter allocation with work left would feel the time of drawing."""
_PLOTTING_BYTES, _PLOTTING_BYTES_PER_POINT = 90_000_000, 70_000
"""Matplotlib 3.11 added 82 MB for the fits of 12 states, and 59 kB for each of 1,001 points."""
_PLOTTING_ADDRESSES = 250_000_000
"""What it maps, with SciPy and its BLAS, which ends the process if it is refused."""


def draw(folder: Path, budget: int | None, points: int = 1) -> None:
    """The results stand whether or not their pictures can be made."""
    machine.release_garbage()
    room = (budget or machine.default_memory()) - machine.resident_bytes()
    needed = _PLOTTING_BYTES + points * _PLOTTING_BYTES_PER_POINT
    if room < needed or machine.address_room() < _PLOTTING_ADDRESSES:
        limit = "resources.memory" if room < needed else "ulimit -v or -d"
        words.warn(f"{folder}: {limit} has no room for pictures; `plot` draws them")
        return
    try:
        from cdfci_hpc.report.plots import plot

        plot(folder)
    except Exception as error:
        words.warn(f"{folder}: no pictures: {failures.sentence(error) or error}")


def _is_worth_plotting(source: JobFile, record: Record, folder: Path) -> bool:
    is_brief = (source.job.solver.max_time or math.inf) < _WORTH_PLOTTING_AGAIN
    if record["cut_short"] and is_brief and any(folder.glob("*.png")):
        return False
    return not source.is_bare_fcidump or bool(record["seconds"] > _WORTH_PLOTTING)


def _read(arguments: argparse.Namespace) -> JobFile:
    source = JobFile(arguments.job, arguments.set)
    if len(source.points) > 1:
        raise InputError(
            f"{source.document.place(('scan',))}: this job is a scan over "
            f"{', '.join(source.scan)}; give it to `curve`"
        )
    return source


def run(arguments: argparse.Namespace) -> int:
    world, folder = join_world(), arguments.output
    comm = world.comm
    with world.failing_together(comm), Progress(launcher.output_is_terminal()).shown() as progress:
        source = comm.on_rank_zero(lambda: _read(arguments))
        resources = source.job.resources
        if comm.rank:  # a launcher can give each rank a budget of its own
            resources = source.resources_with(arguments.set)
        runtime = Runtime(1, 0, comm, words.warn)
        by_rank = shares.divide(world.seats(resources.memory), range(comm.size))
        by_rank[comm.rank].apply(runtime, resources)
        interleave_memory(by_rank[comm.rank].cpus)
        if comm.rank == 0 and (over := [s.warning for s in by_rank.values() if s.warning]):
            words.warn(over[0])

        def watch(moment: Moment | None) -> None:
            if moment is not None and comm.rank == 0:
                progress.update("", moment)

        with source.located(source.points[0].values):
            record = PointRun(source.points[0], folder, runtime, watch).run(
                arguments.fresh, signals.began
            )
    is_interrupted = record is None or record["status"] == "interrupted"
    status = failures.after_interruption(comm.bcast(runtime.progress > 0)) if is_interrupted else 0
    if comm.rank == 0:
        if record is not None:
            words.say(f"{summary.run_summary(record)}\n{'Files':<16}{folder}")
            for warning in record["warnings"]:
                if ("", warning) not in progress.said:
                    words.warn(warning)
        if record is None or is_interrupted:
            failures.tell_interruption(status)
        elif _is_worth_plotting(source, record, folder):
            draw(folder, resources.memory)
    world.flush()
    return status
