"""The spellings of a basis set's name, and what the name says about a core potential."""

import re

_POPLE = r"(321|431|621|6311?)"
_POLARISATIONS = (("*", "(d)", "s", "d"), ("**", "(d,p)", "(dp)", "ss", "dp"))
"""Each row has one set's spellings. The libraries list some elements under only one of them."""
_SPELLINGS = (
    (r"(a?)v([dtq5-7])z(pp|dk|f12)?", r"\1ccpv\2z\3"),  # Molpro
    (r"(a?)v\(?([dtq5])\+?d\)?z|(a?)v([dtq5])z\+d", r"\1\3ccpv(\2\4+d)z"),
    (r"(a?)(w?c)v([dtq5])z(pp|dk)?", r"\1ccp\2v\3z\4"),
    (r"a(ccp.*)", r"aug\1"),
    (r"def2svpp", "def2sv(p)"),  # Gaussian
    (r"(.*ccpv)([dtq5])pdz", r"\1(\2+d)z"),  # Psi4
    (r"sto(\d)g\(d\)", r"sto\1g*"),
    (r"(321\+*g)\(\*\)", r"\1*"),
    (rf"{_POPLE}(pp)g(.*)", r"\1++g\3"),  # Psi4's file names
    (rf"{_POPLE}(p)g(.*)", r"\1+g\3"),
    (r"gth(.*)|(.*)gth", r"gth\1\2"),
)
FITTING = re.compile(r"^(ahlrichs|weigend|demon).{0,4}$|fit$|ri$|^sap(?!poro)")
UNUSABLE = (
    (r"paw.*", "is made for the projector augmented wave method"),
    (r"gth.*", "is made for a GTH pseudopotential; use it through PySCF and `from_pyscf`"),
    (r"pb\d.\d?|epc.*", "is made for the orbitals of protons"),
)
_FAMILIES = (
    (r"(ccecp(?:he|reg|28|36)?)(?:aug)?ccpv.z", 1, r"\1"),
    (r"bfdv.z", 1, "bfd"),
    (r"qavgvszps", 3, "ecpqvszp"),
    (r".*ccp(?:wc)?v.zpp", 1, "ccpvdzpp"),
    (r"(?:ma)?def2.*", 37, "def2ecp"),
    (r"pob.*", 37, "unavailable"),
)
"""Sets that a library may hold without their potential: from which element on, and its name."""


def key_of(name: str) -> str:
    return re.sub(r"[-_ .]", "", name.lower())


def spellings(name: str) -> list[str]:
    """The keys under which a library may list this name, the literal one first."""
    keys = [key_of(name)]
    for pattern, usual in _SPELLINGS:
        if match := re.fullmatch(pattern, keys[-1]):
            keys.append(match.expand(usual))
    if pople := re.fullmatch(rf"({_POPLE}\+*g)(.+)", keys[-1]):
        keys += [pople[1] + form for row in _POLARISATIONS if pople[3] in row for form in row[:2]]
    return list(dict.fromkeys(keys))


def family_potential(key: str, atomic_number: int) -> str | None:
    for pattern, first_element, potential in _FAMILIES:
        if atomic_number >= first_element and (match := re.fullmatch(pattern, key)):
            return match.expand(potential)
    return None
