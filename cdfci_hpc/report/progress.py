"""Progress: a live table on a terminal, and plain flushed lines in a batch log."""

import contextlib
import time
from collections.abc import Iterator
from typing import Any

from cdfci_hpc import figures
from cdfci_hpc.report import words
from cdfci_hpc.store.history import Moment

_HEADINGS = ("", "limit / Ha", "+-", "variational", "determinants", "memory", "time", "task")
_FIRST_LINE, _RAREST_LINES = 1.0, 300.0
"""Seconds between a calculation's lines in a log, which thin out as it grows older."""


def _cells(name: str, moment: Moment) -> list[str]:
    return [
        name,
        f"{moment.limit[0]:.9f}",
        words.error(moment.limit[1]),
        f"{moment.energy:.7f}",
        f"{moment.determinants:,}",
        figures.size(moment.memory_bytes),
        figures.duration(moment.seconds),
        words.activity(moment.activity),
    ]


class Progress:
    def __init__(self, is_terminal: bool, total: int = 0, done: int = 0) -> None:
        self.total, self.done = total, done
        """Points of a scan."""
        self._is_terminal = is_terminal
        self._running: dict[str, Moment] = {}
        self._began = time.monotonic()
        self._last_line: dict[str, float] = {}
        self._live: Any = None
        self.said: set[tuple[str, str]] = set()
        """The warnings that have been printed, each with its point."""

    @contextlib.contextmanager
    def shown(self) -> Iterator["Progress"]:
        try:
            yield self
        finally:
            if self._live is not None:
                with contextlib.suppress(OSError):
                    self._live.stop()

    def update(self, name: str, moment: Moment) -> None:
        self._running[name] = moment
        for text in moment.warnings:
            if all(words.gist(text) != words.gist(earlier) for _, earlier in self.said):
                self.said.add((name, text))
                words.warn(f"{name}: {text}" if name else text)
        age = time.monotonic() - self._began
        pause = min(max(_FIRST_LINE * (10 if self.total else 1), age / 5), _RAREST_LINES)
        if self._is_terminal:
            if age > 0.3:
                self._draw()
        elif age - self._last_line.setdefault(name, age) >= pause:
            self._last_line[name] = age
            *_, determinants, memory, seconds, activity = _cells(name, moment)
            count = f"[{self.done}/{self.total}] {name}  " if self.total else ""
            words.say(
                f"{count}{seconds:>9}  E = {moment.energy:.9f}  {words.limit(*moment.limit)}  "
                f"{determinants} determinants  {memory}  {activity}".rstrip()
            )

    def finish(self, name: str, line: str) -> None:
        self._running.pop(name, None)
        self.done += 1
        words.say(f"[{self.done}/{self.total}] {name}  {line}")
        if self._live is not None:
            self._draw()

    def _draw(self) -> None:
        """A terminal that has hung up must not keep the run from saving."""
        with contextlib.suppress(OSError):
            self._draw_table()

    def _draw_table(self) -> None:
        from rich import box
        from rich.console import Console
        from rich.live import Live
        from rich.table import Table
        from rich.text import Text

        caption = f"{self.done} of {self.total} points done" if self.total else None
        table = Table(box=box.SIMPLE_HEAD, caption=caption)
        for heading in _HEADINGS:
            table.add_column(heading, justify="right")
        for name, moment in self._running.items():
            table.add_row(*(Text(cell) for cell in _cells(name, moment)))
        if self._live is None:
            self._live = Live(
                table, console=Console(force_terminal=True), refresh_per_second=4, transient=True
            )
            self._live.start()
        self._live.update(table)
