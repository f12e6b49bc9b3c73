"""`sums`: energies of points, added up as in `2 H + O - H2O`."""

import re

from cdfci_hpc.job.points import scan_value
from cdfci_hpc.job.quantities import number
from cdfci_hpc.job.validation import KeyProblem

Summand = tuple[float, dict[str, str]]
"""A factor, and the values that its point has for some of the variables."""
_MOST_SUMMANDS = 200
_WITH_FACTOR = re.compile(r"([\d.]+)(?:/([1-9]\d*))?(?:\s*\*\s*|\s+)(.+)")


def _value(text: str, scan: dict[str, list[str]]) -> tuple[str, str]:
    """`2.1` or `r=2.1`, as the variable and the value as the scan has it."""
    name, _, value = (part.strip() for part in text.partition("="))
    among, text = ([name], value) if name in scan and value else (list(scan), text.strip())
    wanted = scan_value(text)
    found = {n: own for n in among for own in scan[n] if scan_value(own) == wanted}
    if len(found) > 1:
        raise ValueError(f"{text!r} is a value of {' and '.join(found)}; write {min(found)}={text}")
    if not found:
        hint = "; + and - need a blank on each side" if re.search(r"\S[-+]|[-+]\S", text) else ""
        hint = "; a factor needs a blank after it" if re.match(r"\d+[A-Z]", text) else hint
        raise ValueError(f"{text[:40]!r} is no value of {' or '.join(among)}{hint}")
    return next(iter(found.items()))


def _point(text: str, scan: dict[str, list[str]]) -> dict[str, str]:
    """A comma parts two values, but not one such as 6-31G(d,p)."""
    pairs = [_value(part, scan) for part in re.split(r",(?![^(]*\))", text)]
    if len(dict(pairs)) < len(pairs):
        raise ValueError(f"{text[:40]!r} has two values of one variable")
    return dict(pairs)


def _summand(sign: str, text: str, scan: dict[str, list[str]]) -> Summand:
    factor = -1.0 if sign == "-" else 1.0
    try:
        return factor, _point(text, scan)
    except ValueError:
        if not (parts := _WITH_FACTOR.fullmatch(text)):
            raise
    return factor * number(parts[1]) / number(parts[2] or 1), _point(parts[3], scan)


def parse_sum(name: str, text: str, scan: dict[str, list[str]]) -> list[Summand]:
    try:
        if not scan:
            raise ValueError("a sum needs `scan` or `molecules`")
        text = " ".join(text.split()).replace(" \u2013 ", " - ")  # a word processor's minus
        signed = re.split(r" ([-+]) ", " " + re.sub(r"^(?![-+] )", "+ ", text))
        if len(signed) > 2 * _MOST_SUMMANDS + 1:
            raise ValueError(f"more than {_MOST_SUMMANDS} terms")
        summands = [
            _summand(s, own, scan) for s, own in zip(signed[1::2], signed[2::2], strict=True)
        ]
        if len({frozenset(values) for _, values in summands}) > 1:
            raise ValueError("each term must give values for the same variables")
    except ValueError as error:
        raise KeyProblem(("sums", name), str(error)) from None
    return summands
