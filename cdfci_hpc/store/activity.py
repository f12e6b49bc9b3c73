"""activity.json: the task that a live run has in flight."""

import contextlib
import json
from pathlib import Path

from cdfci_hpc.runtime.task import Activity
from cdfci_hpc.store import shapes
from cdfci_hpc.store.files import FORMAT_VERSION, read_json

NAME = "activity.json"


def write_activity(folder: Path, activity: Activity | None) -> None:
    """It is soon out of date, and so is not worth a sync, or a complaint."""
    with contextlib.suppress(OSError):
        if activity is None:
            (folder / NAME).unlink(missing_ok=True)
            return
        scratch = folder / f".{NAME}.part"
        scratch.write_text(json.dumps({"format_version": FORMAT_VERSION, "pass": vars(activity)}))
        scratch.replace(folder / NAME)


def read_activity(folder: Path) -> Activity | None:
    stored = read_json(folder / NAME, shapes.ACTIVITY)
    own = stored and stored["pass"]
    return Activity(own["name"], own["fraction"], own["seconds_left"]) if own else None
