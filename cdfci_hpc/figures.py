"""Times, sizes and counts, as people write them."""

import math

_YEAR = 365.25 * 86400


def rounded(value: float) -> str:
    """To two digits."""
    return f"{float(f'{value:.2g}'):,g}"


def _in_units(seconds: float) -> tuple[float, str]:
    units = (120, 1, "s"), (7200, 60, "min"), (172800, 3600, "h"), (2 * _YEAR, 86400, "days")
    return next(
        ((seconds / n, name) for most, n, name in units if seconds < most),
        (seconds / _YEAR, "years"),
    )


def duration(seconds: float) -> str:
    return "{:.1f} {}".format(*_in_units(seconds))


def rough_duration(seconds: float) -> str:
    value, unit = _in_units(seconds)
    return "over 1,000 years" if value > 1000 else f"{rounded(value)} {unit}"


def size(count: float) -> str:
    if count < 1e9:
        return f"{count / 1e6:.0f} MB"
    if count < 1e10:
        return f"{count / 1e9:.1f} GB"
    for unit, name in ((1e9, "GB"), (1e12, "TB"), (1e15, "PB")):
        if count < 1000 * unit:
            return f"{rounded(count / unit)} {name}"
    return f"10^{math.log10(count):.0f} bytes"


def count(value: float) -> str:
    for unit, name in ((1, ""), (1e6, " million"), (1e9, " billion"), (1e12, " trillion")):
        if float(f"{value:.2g}") < max(1000 * unit, 1e6):
            return rounded(value / unit) + name
    return f"10^{math.log10(value):.0f}"
