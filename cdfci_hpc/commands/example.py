"""`example`: writes out one of the jobs that come with the package."""

import argparse
import re
from pathlib import Path

from cdfci_hpc.errors import InputError
from cdfci_hpc.kernel.library import INSTALLED
from cdfci_hpc.report import words

_JOBS = INSTALLED.parent / "jobs"


def example(arguments: argparse.Namespace) -> int:
    jobs = {path.stem: path.read_text() for path in sorted(_JOBS.glob("*.yaml"))}
    if arguments.name is None:
        for name, text in jobs.items():
            words.say(f"{name:<16}{text.splitlines()[0].lstrip('# ')}")
        return 0
    if (name := arguments.name.removesuffix(".yaml")) not in jobs:
        raise InputError(f"there is no example {name!r}; there are {', '.join(jobs)}")
    files = [path.name for path in sorted(_JOBS.glob(f"{name}.*"))] + re.findall(
        r"reference: (\S+)", jobs[name]
    )
    for file in files:
        if Path(file).exists() and Path(file).read_bytes() != (_JOBS / file).read_bytes():
            raise InputError(f"{file}: exists already, and is left as it is")
    for file in files:
        Path(file).write_bytes((_JOBS / file).read_bytes())
    command = "curve" if re.search(r"(?m)^(scan|molecules):", jobs[name]) else "run"
    words.say(f"Wrote {', '.join(files)}. Next: cdfci-hpc {command} {name}.yaml")
    return 0
