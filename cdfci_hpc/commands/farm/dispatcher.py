"""Hands out a scan's points, moves cores and memory to the working ranks, and keeps the table."""

from typing import Any

from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.farm.messages import Advanced, Begin, Done, Halt, Leave
from cdfci_hpc.commands.ranks import launcher, shares
from cdfci_hpc.commands.ranks.shares import Seat, Share
from cdfci_hpc.commands.ranks.world import TO_DISPATCHER, TO_WORKER, World
from cdfci_hpc.job.points import Point
from cdfci_hpc.report import summary, words
from cdfci_hpc.report.progress import Progress
from cdfci_hpc.store.scan import Scan
from cdfci_hpc.store.scan_tables import ScanWriter


class Dispatcher:
    def __init__(
        self, world: World, seats: list[Seat], group_size: int, points: list[Point], scan: Scan
    ) -> None:
        self.world, self.seats, self.scan = world, seats, scan
        self._writer = ScanWriter(scan)
        self._entries = {entry.name: entry for entry in scan.entries}
        due = [point for point in points if self._entries[point.name].is_due]
        self._waiting = [point.name for point in sorted(due, key=Point.likely_cost)]
        self.progress = Progress(launcher.output_is_terminal(), len(points), len(points) - len(due))
        ranks = range(len(seats))
        groups = [ranks[first : first + group_size] for first in ranks[::group_size]]
        self._idle = groups if world.takes_threads else groups[1:]
        self._running: dict[str, range] = {}
        self._shares: dict[int, Share] = {}
        self._is_halted = self._is_unfinished = self._has_gained = False
        self._is_table_stale = self._has_capped = False
        self._bad_inputs = 0
        self.failed: dict[str, list[str]] = {}
        """Points by the cause of their failure."""
        self.status = failures.FAILED

    @property
    def is_interrupted(self) -> bool:
        return bool(self._waiting) or self._is_unfinished

    def _tell(self, ranks: range, message: Any) -> None:
        for rank in ranks:
            self.world.send(rank, TO_WORKER, message)

    def _hand_out(self) -> None:
        started = []
        while self._waiting and self._idle and not self._is_halted:
            started.append(name := self._waiting.pop())
            self._running[name] = self._idle.pop(0)
        working = {rank for group in self._running.values() for rank in group}
        for rank, share in shares.divide(self.seats, working).items():
            if share.warning and not self._has_capped:
                self._has_capped = True
                words.warn(share.warning)
            if self._shares.get(rank) != share:
                self._shares[rank] = share
                self.world.send(rank, TO_WORKER, share)
        for name in started:
            self._tell(self._running[name], Begin(name))

    def _take_back(self, done: Done) -> None:
        self._idle.insert(0, self._running.pop(done.point))
        self._has_gained |= done.has_gained
        is_interrupted = not done.failure and (
            done.record is None or done.record["status"] == "interrupted"
        )
        if is_interrupted:
            self._is_unfinished = True
            self._halt()
        self._hand_out()
        entry = self._entries[done.point]
        entry.failure = done.failure
        if done.failure:
            self.failed.setdefault(done.failure, []).append(done.point)
            self._bad_inputs += done.is_bad_input
            self.progress.finish(done.point, "failed")
        elif done.record is not None:
            entry.result, entry.is_due = done.record, False
            if not is_interrupted:
                self.progress.finish(done.point, summary.one_line(done.record))
        self._is_table_stale = True

    def _write_table(self) -> None:
        self._is_table_stale = False
        try:
            self._writer.write()
        except OSError as error:
            words.warn(f"{self.scan.folder}: the table cannot be written: {error.strerror}")

    def _halt(self) -> None:
        if not self._is_halted:
            self._is_halted = True
            self._tell(range(len(self.seats)), Halt())

    def _dispatch(self) -> int:
        self._hand_out()
        while self._running:
            message = self.world.receive(TO_DISPATCHER, 0.2)
            if isinstance(message, Halt) or signals.requested():
                self._halt()
            if isinstance(message, Advanced):
                self.progress.update(message.point, message.moment)
            elif isinstance(message, Done):
                self._take_back(message)
            if self._is_table_stale and (self._writer.may_write or not self._running):
                self._write_table()
        if self.is_interrupted:
            return failures.after_interruption(self._has_gained)
        if self._bad_inputs == self.progress.total:
            return failures.BAD_INPUT
        return failures.FAILED if self.failed else 0

    def run(self) -> None:
        try:
            with self.progress.shown():
                self.status = self._dispatch()
        except Exception as error:
            self.world.abort(error)
            self._halt()
            raise
        finally:
            self._tell(range(len(self.seats)), Leave(self.status))
