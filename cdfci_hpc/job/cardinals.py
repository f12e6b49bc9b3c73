"""The names of correlation-consistent basis sets."""

import re

_LETTERS = "dtq56789"
_NAME = re.compile(r"((?:.*ccp|a?)(?:w?c)?v\(?)([dtq5-9])((?:\+d\)?)?z.*)")
"""Without hyphens. It takes in aug-cc-pwCVTZ-DK, cc-pV(T+d)Z and Molpro's aVTZ."""


def split_cardinal(name: str) -> tuple[str, int | None]:
    """The family, which all its members share, and the cardinal number. Other sets, and those in
    files, are a family of their own."""
    parts = None if "/" in name else _NAME.fullmatch(re.sub(r"[-_ ]", "", name.lower()))
    return (f"{parts[1]}X{parts[3]}", 2 + _LETTERS.index(parts[2])) if parts else (name, None)
