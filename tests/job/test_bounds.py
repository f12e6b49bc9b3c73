"""Small files that would expand to gigabytes are refused before they do."""

from pathlib import Path

import pytest

from cdfci_hpc import Hamiltonian, InputError
from cdfci_hpc.job.load import JobFile

H2 = "molecule:\n  atoms: H 0 0 0; H 0 0 {r}\n  basis: sto-3g\n"
RANGE = "&a {start: 1, stop: 9999, step: 1}"


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("molecule: {atoms: box.xyz, basis: sto-3g}", r"box.xyz: 3,000 atoms; .* at most 1000"),
        (H2 + f"scan:\n  r: [{RANGE}" + ", *a" * 3000 + "]", "line 5: .* more than 10000 points"),
        (
            H2 + f"scan:\n  r: {RANGE}\n" + "".join(f"  x{n}: *a\n" for n in range(3000)),
            "more than 30 variables",
        ),
        (
            f'molecule:\n  basis: x\n  atoms: [&a "{"H 0 0 0;" * 12000}"' + ", *a" * 3000 + "]",
            "line 3: nested or repeated",
        ),
        (
            f"molecule: {{basis: x, atoms: '{'{r}' * 30000}'}}\nscan: {{r: [{'1' * 4000}]}}",
            "too long",
        ),
    ],
    ids=["atoms", "ranges", "variables", "aliases", "placeholders"],
)
def test_a_job(text, message):
    Path("box.xyz").write_text("3000\n\n" + "".join(f"H {n} 0 0\n" for n in range(3000)))
    Path("job.yaml").write_text(text)
    with pytest.raises(InputError, match=message):
        JobFile(Path("job.yaml"), [])


def test_fortran_s_repeats():
    Path("f").write_text(
        "&FCI NORB=2,NELEC=2,ORBSYM=\n" + ("9999*1," * 1000 + "\n") * 40 + "&END\n"
    )
    with pytest.raises(InputError, match="line 2: the header has over 1,000,000 values"):
        Hamiltonian.from_fcidump("f")
