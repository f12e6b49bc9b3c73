"""The term symbols of a linear molecule. Each is an irrep of D2h or C2v, and a Lambda."""

import re

from cdfci_hpc.errors import InputError

LETTERS = ("Sigma", "Pi", "Delta", "Phi", "Gamma", "H", "I")
_ABELIAN = {
    "g": (("Ag", "B1g"), ("B2g", "B3g")),
    "u": (("B1u", "Au"), ("B3u", "B2u")),
    "": (("A1", "A2"), ("B1", "B2")),
}
"""By inversion, by whether Lambda is odd, and by component: + or x, and then - or y."""
_IN_WORDS = re.compile(rf"({'|'.join(LETTERS)})_?([gu]?)([-+]?)([xy]?)", re.IGNORECASE)
_AS_IN_PYSCF = re.compile(r"(?:a([12])(?=[gu])|e([1-6]))([gu]?)([xy]?)")


def parse(name: str) -> tuple[str, int] | None:
    """The Abelian irrep and Lambda. None if it is no term; A1 and A2 are those of C2v."""
    if found := _IN_WORDS.fullmatch(name := name.lower()):
        momentum, parity = [*map(str.lower, LETTERS)].index(found[1]), found[2]
        if bool(found[3]) == bool(momentum) or (found[4] and not momentum):
            raise InputError(f"state.irrep: {name!r}: a Sigma state ends in + or -, and no other")
        is_second = found[3] == "-" or found[4] == "y"
    elif (found := _AS_IN_PYSCF.fullmatch(name)) and not (found[1] and found[4]):
        momentum, parity = int(found[2] or 0), found[3]
        is_second = found[1] == "2" or found[4] == "y"
    else:
        return None
    return _ABELIAN[parity][momentum % 2][is_second], momentum


def name_of(abelian: str, momentum: int) -> str | None:
    for parity, by_oddness in _ABELIAN.items():
        if abelian in (components := by_oddness[momentum % 2]) and momentum < len(LETTERS):
            sign = "" if momentum else "+-"[components.index(abelian)]
            return f"{LETTERS[momentum]}{'_' * bool(parity)}{parity}{sign}"
    return None


def typeset(term: str) -> str:
    """1Sigma_g+ as ¹Σg+."""
    spin = term[: len(term) - len(term.lstrip("0123456789"))]
    letter = next(name for name in LETTERS if term.startswith(name, len(spin)))
    rest = term[len(spin + letter) :].lstrip("_").replace("-", "−")
    raised = "".join("⁰¹²³⁴⁵⁶⁷⁸⁹"[int(digit)] for digit in spin)
    return raised + "ΣΠΔΦΓHI"[LETTERS.index(letter)] + rest
