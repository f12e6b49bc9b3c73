"""Loads the build of the kernel that suits the number of orbitals and this CPU."""

import functools
import importlib.util
import math
import os
import runpy
import sys
from importlib.machinery import ModuleSpec, PathFinder
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from cdfci_hpc.arrays import Array
from cdfci_hpc.machine.cores import unbound


def _find_declarations() -> ModuleSpec:
    """In a checkout Python finds the sources before the installed copy, which has the kernel."""
    name = "cdfci_hpc.kernel._declarations"
    installed = [str(Path(entry, "cdfci_hpc", "kernel")) for entry in sys.path]
    spec = importlib.util.find_spec(name) or PathFinder.find_spec(name, installed)
    if spec is None:
        raise ImportError("the kernel is not built: install the package, as with `pip install .`")
    return spec


_DECLARATIONS = Path(str(_find_declarations().origin))
INSTALLED = _DECLARATIONS.parent
"""Where the build put its files, which need not be beside the sources."""
ffi: Any = runpy.run_path(str(_DECLARATIONS))["ffi"]

WIDTHS = (32, 64, 128, 256)
INSTRUCTION_SETS = ("portable", "avx2", "avx512")
BINS = 4096
LEVELS = 8
WEIGHT_UNIT = 65536
"""These three are defined in `cdfci.h`."""


class Cancelled(Exception):
    """A call ended early because its control asked it to."""


class Paused(Exception):
    """A task has finished the blocks that it had in flight, and has more to do."""


class OverBudget(Exception):
    """A call reached the memory limit that it was given."""


@functools.cache
def _open(folder: str, kind: int | str, instructions: str) -> Any:
    """Never unloaded: at exit that would pull the code from under OpenMP's waiting threads."""
    path = Path(folder, f"libcdfci_{kind}_{instructions}.so")
    with unbound():
        lib = ffi.dlopen(str(path), os.RTLD_NOW | os.RTLD_NODELETE)
    # A child would inherit the forking thread's record of its team, and wait for that for ever.
    os.register_at_fork(before=lib.cdfci_end_threads)
    return lib


def _folder() -> str:
    return os.environ.get("CDFCI_KERNEL_DIR") or str(INSTALLED)


def instruction_set() -> str:
    if os.environ.get("CDFCI_PORTABLE", "0") not in ("", "0"):
        return "portable"
    return INSTRUCTION_SETS[int(_open(_folder(), WIDTHS[0], "portable").cdfci_cpu_instructions())]


def library(norb: int) -> Any:
    return _open(_folder(), next(width for width in WIDTHS if norb <= width), instruction_set())


@functools.cache
def full_library(precision: np.dtype[Any]) -> Any:
    return _open(_folder(), "single" if precision == np.float32 else "double", instruction_set())


_C_TYPES = {
    "<f4": "float[]",
    "<f8": "double[]",
    "<u8": "uint64_t[]",
    "<i8": "int64_t[]",
    "<u4": "uint32_t[]",
    "<i4": "int32_t[]",
    "<u2": "uint16_t[]",
    "|u1": "uint8_t[]",
    "|i1": "int8_t[]",
}


def pointer(array: Array | None) -> Any:
    """cffi checks the element type against the declaration, and refuses a strided array."""
    return ffi.NULL if array is None else ffi.from_buffer(_C_TYPES[array.dtype.str], array)


def raw(array: Array) -> Any:
    """For a `void *`."""
    return ffi.from_buffer(array)


def borrowed(address: Any, kind: DTypeLike, *shape: int) -> Array:
    """The kernel's own array, which must not be used once that changes."""
    size = math.prod(shape) * np.dtype(kind).itemsize
    return np.frombuffer(ffi.buffer(address, size), kind).reshape(shape)


def adopted(lib: Any, address: Any, kind: DTypeLike, *shape: int) -> Array:
    """An array that a call has allocated, freed with its last view."""
    return borrowed(ffi.gc(address, lib.cdfci_release), kind, *shape)


def check(status: int) -> None:
    if status:
        raise (MemoryError, Cancelled, OverBudget, Paused)[status - 1]


class Control:
    """The threads for the kernel's calls, and a way to end a call from another thread."""

    def __init__(self, threads: int) -> None:
        self.native = ffi.new("cdfci_control *", (threads, 0))
        self._span = 0.0, 1.0

    def reset(self, threads: int) -> None:
        self.native.threads, self.native.cancel, self.native.pause = threads, False, False
        self.cover(0.0, 1.0)

    def cover(self, first: float, last: float) -> None:
        """The next call is this part of the work that `fraction` is of."""
        self.native.done, self.native.total, self._span = 0, 0, (first, last)

    @property
    def fraction(self) -> float:
        first, last = self._span
        return float(first + (last - first) * min(1, self.native.done / max(self.native.total, 1)))

    @property
    def counters(self) -> dict[str, int]:
        own = self.native.counters
        return {name: int(getattr(own, name)) for name in dir(own)}

    def pause(self) -> None:
        self.native.pause = True

    def cancel(self) -> None:
        self.native.cancel = True

    def cores(self) -> int:
        """How many an OpenMP team that this thread starts can keep busy."""
        return int(library(1).cdfci_team_cores(self.native))

    def limit(self, threads: int) -> None:
        self.native.threads = max(1, min(self.native.threads, threads))


def owned(handle: Any, free: Any, control: Control | None = None) -> Any:
    """The result of a `create` call, freed with its Python owner."""
    if handle == ffi.NULL:
        raise Cancelled if control and control.native.cancel else MemoryError
    return ffi.gc(handle, free)
