"""Numbers, sizes and times as people type them."""

import math
import re
from typing import Any

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:[ed][-+]?\d+)?"
_BYTE_POWERS = {"": 0, "k": 1, "m": 2, "g": 3, "t": 4}
_SECONDS = {
    name: seconds
    for names, seconds in (
        (("", "s", "sec", "second"), 1),
        (("m", "min", "minute"), 60),
        (("h", "hr", "hour"), 3600),
        (("d", "day"), 86400),
        (("w", "week"), 7 * 86400),
    )
    for name in names
}


def _plain(value: Any) -> str:
    return str(value).strip().lower().replace("−", "-")


def number(value: Any) -> float:
    text = _plain(value)
    if not re.fullmatch(_NUMBER, text, re.ASCII):
        hint = "; the decimal mark is a point" if re.fullmatch(r"[-+]?\d+,\d+.*", text) else ""
        raise ValueError(f"expected a number, not {str(value)[:40]!r}{hint}")
    parsed = float(text.replace("d", "e"))
    if not math.isfinite(parsed):
        raise ValueError(f"{text} is too large")
    return parsed


def whole_number(value: Any) -> int:
    parsed = number(re.sub(r"(?<=\d)_(?=\d)", "", str(value)))
    if parsed != int(parsed):
        raise ValueError(f"expected a whole number, not {value}")
    return int(parsed)


def byte_count(value: Any) -> int:
    """GB is 10^9 bytes. GiB, and a bare G as schedulers write it, is 2^30."""
    match = re.fullmatch(rf"({_NUMBER})\s*([kmgt]?)(i?b?)", _plain(value))
    if match:
        base = 1000 if match[3] == "b" else 1024
        count = number(match[1]) * base ** _BYTE_POWERS[match[2]]
        if 1e6 <= count < 2**62 or (match[2] and 0 < count < 2**62):
            return int(count)
    raise ValueError(f"expected a size with a unit, such as 8 GB, not {str(value)[:40]!r}")


def seconds(value: Any) -> float:
    """`90`, `30 min`, `1h 30m`, or Slurm's `12:00:00` and `2-00:00:00`."""
    text = _plain(value)
    if clock := re.fullmatch(r"(?:(\d+)-)?(\d+):(\d\d):(\d\d)", text):
        days, hours, minutes, rest = (int(part or 0) for part in clock.groups())
        return ((days * 24 + hours) * 60 + minutes) * 60.0 + rest
    if re.fullmatch(r"\d+:\d\d", text):
        raise ValueError(f"{text} could be hours or minutes; write hours:minutes:seconds")
    term = r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*([a-z]*)\s*"
    parts = [(n, u.removesuffix("s") if len(u) > 2 else u) for n, u in re.findall(term, text)]
    has_units = len(parts) == 1 or all(unit for _, unit in parts)
    if parts and has_units and not re.sub(term, "", text) and all(u in _SECONDS for _, u in parts):
        return sum(number(amount) * _SECONDS[unit] for amount, unit in parts)
    raise ValueError(f"expected a time, such as 30 min or 12:00:00, not {str(value)[:40]!r}")
