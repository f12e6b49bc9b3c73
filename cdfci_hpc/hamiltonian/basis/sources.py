"""One element's shells and core potential, from PySCF, the Basis Set Exchange or a file.

PySCF would read a name as a file or as basis text, and evaluate what is in it. So only names that
it lists get that far, and a user's file is read by the Exchange, with each number checked.
"""

import contextlib
import functools
import re
import warnings
from pathlib import Path
from typing import Any, NamedTuple

from pyscf import gto

from cdfci_hpc.hamiltonian.basis.names import FITTING, key_of
from cdfci_hpc.job.text import read_text

_POPLE = re.compile(r"(321|431|631|6311)\+{0,2}g(\*{1,2}|\([0-9dpf,]+\))?")
_FILE_FORMATS = (
    "nwchem",
    "gaussian94",
    "turbomole",
    "molpro",
    "gamess_us",
    "cfour",
    "molcas",
    "json",
)


class BasisEntry(NamedTuple):
    shells: Any = None
    potential: Any = None
    is_fitting: bool = False


def from_pyscf(key: str, symbol: str) -> BasisEntry:
    if not (key in gto.basis.ALIAS or _POPLE.fullmatch(key)) or Path(key).is_file():
        return BasisEntry()
    shells = potential = None
    with warnings.catch_warnings(action="ignore"):
        with contextlib.suppress(RuntimeError, OSError, KeyError, ValueError, IndexError):
            shells = gto.basis.load(key, symbol)
        if str(gto.basis.ALIAS.get(key)).endswith(".dat"):
            with contextlib.suppress(RuntimeError):
                potential = gto.basis.load_ecp(key, symbol)
    return BasisEntry(shells or None, potential or None, FITTING.search(key) is not None)


def _from_exchange_form(basis: dict[str, Any], symbol: str) -> BasisEntry:
    from basis_set_exchange import writers

    number = str(gto.charge(symbol))
    if (element := basis["elements"].get(number)) is None:
        return BasisEntry()
    one = {"function_types": ["gto_spherical"], **basis, "elements": {number: element}}
    shells, _, potential = writers.write_formatted_basis_str(one, "nwchem").partition("ECP\n")
    return BasisEntry(
        gto.basis.parse(shells) if "electron_shells" in element else None,
        gto.basis.parse_ecp(potential) if "ecp_potentials" in element else None,
        basis.get("role", "orbital") != "orbital",
    )


@functools.cache
def _exchange_names() -> dict[str, str]:
    import basis_set_exchange as exchange

    return {key_of(name): name for name in exchange.get_all_basis_names()}


def from_exchange(key: str, symbol: str) -> BasisEntry:
    import basis_set_exchange as exchange

    try:
        basis = exchange.get_basis(_exchange_names()[key], elements=[symbol])
    except KeyError:
        return BasisEntry()
    return _from_exchange_form(basis, symbol)


def _readings(text: str) -> list[tuple[str, str]]:
    """PySCF's own files, and many users', are NWChem's without the lines that open a block."""
    opening = "ECP" if re.search(r"(?im)^\s*\w+\s+nelec\b", text) else "BASIS"
    return [*((text, form) for form in _FILE_FORMATS), (f"{opening}\n{text}\nEND\n", "nwchem")]


def from_file(path: Path, symbol: str) -> BasisEntry:
    from basis_set_exchange import readers

    for text, form in _readings(read_text(path)):
        try:
            basis = readers.read_formatted_basis_str(text, form)
            if not basis["elements"]:
                continue
            for element in basis["elements"].values():
                _check_numbers(element)
            return _from_exchange_form(basis, symbol)
        except Exception:  # each reader refuses a foreign format in its own way
            continue
    raise ValueError(f"{path} is in none of the formats {', '.join(_FILE_FORMATS)}")


def _check_numbers(element: dict[str, Any]) -> None:
    for part in (*element.get("electron_shells", ()), *element.get("ecp_potentials", ())):
        exponents = part.get("exponents") or part["gaussian_exponents"]
        for row in (exponents, part.get("r_exponents", ()), *part["coefficients"]):
            for text in row:
                float(str(text).lower().replace("d", "e"))
    int(element.get("ecp_electrons", 0))
