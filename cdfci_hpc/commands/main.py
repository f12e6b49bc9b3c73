"""The command line's arguments and exit status."""

import argparse
import contextlib
import gc
import importlib
import io
import os
import sys
from collections.abc import Sequence
from pathlib import Path

from cdfci_hpc import __version__
from cdfci_hpc.commands import failures, signals
from cdfci_hpc.commands.ranks import guard, launcher
from cdfci_hpc.machine.cores import drop_binding
from cdfci_hpc.machine.memory import spare_address_space

_EXAMPLES = """examples:
  cdfci-hpc example h2o                       write h2o.yaml, a job to start from
  cdfci-hpc run h2o.yaml --set solver.tolerance=1e-4
  cdfci-hpc run FCIDUMP --set state.count=3
  mpirun -n 30 python -m cdfci_hpc.curve n2.yaml

The same command again resumes. Exit status: 0 finished, 2 bad input,
75 interrupted and resumable, 1 anything else."""


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(
        prog="cdfci-hpc",
        description="Near-exact energies by coordinate descent full configuration interaction.",
        epilog=_EXAMPLES,
        formatter_class=argparse.RawDescriptionHelpFormatter,
        allow_abbrev=False,
    )
    parser.add_argument("--version", action="version", version=f"%(prog)s {__version__}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(
        name: str, module: str, summary: str, takes_folder: bool = False
    ) -> argparse.ArgumentParser:
        own = commands.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        own.set_defaults(module=module)
        if takes_folder:
            own.add_argument("folder", type=Path, metavar="DIR", help="the output folder of a run")
        return own

    for own in (
        command("run", "run", "one calculation; under mpirun the ranks share it"),
        command("curve", "curve", "a scan; under mpirun the ranks share out its points"),
    ):
        own.add_argument(
            "job", type=Path, metavar="JOB", help="a YAML job file, or for run a FCIDUMP"
        )
        own.add_argument(
            "--output", type=Path, metavar="DIR", help="default: the job's name with .out"
        )
        own.add_argument(
            "--fresh", action="store_true", help="move earlier work aside and start again"
        )
        own.add_argument(
            "--set",
            action="append",
            default=[],
            metavar="SECTION.KEY=VALUE",
            help="override a key of the job; may be repeated",
        )
    command("status", "inspect", "how far a run has come, and the time left", takes_folder=True)
    own = command(
        "verify", "verify", "recompute the stored energies from nothing", takes_folder=True
    )
    own.add_argument("--quick", action="store_true", help="check only a random sample of the rows")
    own = command("plot", "inspect", "draw the curve and the convergence", takes_folder=True)
    own.add_argument(
        "--reference", type=Path, metavar="FILE", help="a table of scan value and energy"
    )
    own = command(
        "fcidump", "inspect", "write the Hamiltonian that a run solved", takes_folder=True
    )
    own.add_argument("file", type=Path, metavar="FILE")
    export = command("export", "wavefunction", "write a state's determinants", takes_folder=True)
    export.add_argument("file", type=Path, metavar="FILE", help=".txt for text, .h5 for TREXIO")
    analyze = command(
        "analyze", "wavefunction", "spins, entanglement and natural orbitals", takes_folder=True
    )
    analyze.add_argument(
        "--group",
        action="append",
        default=[],
        metavar="ORBITALS",
        help="such as 1-5,8, for the spin correlation; may be repeated",
    )
    for own in (export, analyze):
        own.add_argument("--state", type=int, default=1, metavar="N", help="default: the lowest, 1")
        own.add_argument(
            "--above",
            type=float,
            default=0.0,
            metavar="C",
            help="leave out coefficients up to this",
        )
    own = command("example", "example", "write an example job into this folder")
    own.add_argument("name", nargs="?", metavar="NAME", help="without it, list them")
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            stream.reconfigure(errors="replace")
    with contextlib.ExitStack() as quiet:
        if launcher.announced_rank():
            quiet.enter_context(contextlib.redirect_stdout(io.StringIO()))
            quiet.enter_context(contextlib.redirect_stderr(io.StringIO()))
        arguments = _parser().parse_args(argv)
    if arguments.command in ("run", "curve") and arguments.output is None:
        arguments.output = Path(f"{Path(arguments.job.name.removesuffix('.gz')).stem}.out")
    if arguments.command not in ("run", "curve", "verify") and launcher.announced_rank():
        return 0
    if arguments.command == "curve" and launcher.kills_all_with_one():
        guard.stand_in(arguments.output)
    if arguments.command in ("run", "curve", "verify"):
        signals.install()
    spare_address_space()
    drop_binding()
    # Before numpy loads. The steps that gain from BLAS threads ask for them.
    os.environ.update(dict.fromkeys(("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS"), "1"))
    try:
        gc.disable()  # imports make no garbage, and looking for it is a tenth of a short run
        module = importlib.import_module(f"cdfci_hpc.commands.{arguments.module}")
        gc.freeze()
        gc.enable()
        return int(getattr(module, arguments.command)(arguments))
    except KeyboardInterrupt:
        return failures.INTERRUPTED
    except Exception as error:
        if not launcher.announced_rank():
            failures.report(error)
        return failures.exit_status(error)
