"""What the dispatcher and the workers of a scan say to each other."""

from dataclasses import dataclass

from cdfci_hpc.store.history import Moment


@dataclass(frozen=True)
class Begin:
    point: str


@dataclass(frozen=True)
class Halt:
    """Some rank has had a signal. Goes both ways."""


@dataclass(frozen=True)
class Leave:
    status: int


@dataclass(frozen=True)
class Advanced:
    point: str
    moment: Moment


@dataclass(frozen=True)
class Done:
    point: str
    record: dict[str, object] | None
    failure: str | None = None
    is_bad_input: bool = False
    has_gained: bool = False
