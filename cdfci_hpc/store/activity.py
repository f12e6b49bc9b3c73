"""activity.json: the task that a live run has in flight, and its forecast."""

import contextlib
import json
from dataclasses import asdict
from pathlib import Path

from cdfci_hpc.runtime.task import Activity
from cdfci_hpc.solver.properties.forecast import Forecast
from cdfci_hpc.store import shapes
from cdfci_hpc.store.files import FORMAT_VERSION, read_json

NAME = "activity.json"


def write_activity(folder: Path, activity: Activity | None, forecast: Forecast | None) -> None:
    """It is soon out of date, and so is not worth a sync, or a complaint."""
    with contextlib.suppress(OSError):
        if activity is None and forecast is None:
            (folder / NAME).unlink(missing_ok=True)
            return
        data = {"pass": activity and vars(activity), "forecast": forecast and asdict(forecast)}
        scratch = folder / f".{NAME}.part"
        scratch.write_text(json.dumps({"format_version": FORMAT_VERSION} | data))
        scratch.replace(folder / NAME)


def read_activity(folder: Path) -> tuple[Activity | None, Forecast | None]:
    stored = read_json(folder / NAME, shapes.ACTIVITY) or {}
    own = stored.get("pass")
    activity = Activity(own["name"], own["fraction"], own["seconds_left"]) if own else None
    return activity, Forecast.from_json(stored.get("forecast"))
