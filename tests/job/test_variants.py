"""Scans over any value of `molecule` and `state`, named molecules, and sums."""

from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from cdfci_hpc import InputError
from cdfci_hpc.job.cardinals import split_cardinal
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.job.sums import parse_sum

BATCH = """\
molecule:
  basis: {b}
  frozen_core: auto
molecules:
  OH-:
    atoms: O 0 0 0; H 0 0 {r}
    charge: -1
    basis: {O: "aug-{b}", H: "{b}"}
  O: {atoms: O 0 0 0, multiplicity: 3}
  H: H 0 0 0
scan:
  b: [cc-pVDZ, cc-pVTZ]
  r: [0.9, 1.0]
sums:
  Loss: O + H - OH-
"""


def load(text, *overrides):
    Path("job.yaml").write_text(text)
    return JobFile(Path("job.yaml"), list(overrides))


def test_named_molecules_take_their_own_keys_over_the_shared_ones():
    source = load(BATCH)
    points = {point.name: point.job for point in source.points}
    assert len(points) == 12
    anion, atom = points["molecule=OH-,b=cc-pVTZ,r=1.0"], points["molecule=O,b=cc-pVDZ,r=0.9"]
    assert (anion.molecule.charge, anion.state.multiplicity) == (-1, None)
    assert anion.molecule.basis == {"O": "aug-cc-pVTZ", "H": "cc-pVTZ"}
    assert (atom.molecule.basis, atom.state.multiplicity) == ({"default": "cc-pVDZ"}, 3)
    assert source.sums["Loss"][2] == (-1, {"molecule": "OH-"})
    assert max(source.points, key=lambda p: p.likely_cost()).name == "molecule=OH-,b=cc-pVTZ,r=1.0"
    assert len(load(BATCH, "scan.molecule=[OH-]", "sums=null").points) == 4


@pytest.mark.parametrize(
    ("key", "template", "values", "wanted"),
    [
        ("molecule.charge", "{x}", "[0, -1]", [0, -1]),
        ("molecule.basis", "cc-pV{x}Z", "[D, T]", [{"default": f"cc-pV{x}Z"} for x in "DT"]),
        ("molecule.frozen_core", "'{x}'", "[0, auto]", [0, None]),
        ("molecule.relativity", "{ x }", "[none, x2c]", [None, "x2c"]),
        ("molecule.active", "{x}", "{start: 4, stop: 6, step: 2}", [4, 6]),
        ("molecule.occupations", "{Ag: {x}}", "[4, 6]", [{"Ag": 4}, {"Ag": 6}]),
        ("state.multiplicity", "{x}", "[1, 3]", [1, 3]),
        ("state.irrep", "{x}", "[Ag, Pi_u]", ["Ag", "Pi_u"]),
    ],
)
def test_any_value_can_be_scanned(key, template, values, wanted):
    source = load(
        "molecule: {atoms: C 0 0 0, basis: sto-3g}", f"{key}={template}", f"scan.x={values}"
    )
    section, name = key.split(".")
    assert [getattr(getattr(p.job, section), name) for p in source.points] == wanted
    assert source.points[0].problem() != source.points[1].problem()


def test_each_basis_chooses_its_active_space_at_its_own_first_geometry():
    text = "molecule: {atoms: 'N 0 0 0; N 0 0 {r}', basis: {b}, active: {avas: N 2p}}"
    points = load(text + "\nscan: {b: [sto-3g, 6-31g], r: [1.1, 1.5]}").points
    assert [p.first_atoms for p in points] == [(), points[0].atoms] * 2


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("basis: {b}", "basis: {c}", r"line 2: molecule.basis: \{c\} is not a variable"),
        ("basis: {b}", "basis: {b}Z", "line 2: .* needs quotes"),
        ("charge: -1", "charge: {b}", "line 7: molecule.charge: expected a number, not 'cc-pVDZ'"),
        ("charge: -1", "chrage: -1", "line 7: .* the nearest is molecule.charge"),
        ("multiplicity: 3", "multiplicity: 0", "line 9: state.multiplicity"),
        ("multiplicity: 3", "state: 3", "line 9: molecules.O.state: expected keys"),
        ("H: H 0 0 0", "H: Q 0 0 0", "line 10: molecule.atoms: .* not an element"),
        ("H: H 0 0 0", "H: {charge: 0}", "line 10: molecule.atoms: this key is required"),
        ("r: [0.9, 1.0]", "r: [1]\n  s: [1]", r"line 14: scan.s: \{s\} is not used"),
        ("r: [0.9, 1.0]", "r: [1]\n  molecule: [N]", "line 14: .*'N' is not one of"),
        ("O + H - OH-", "O+H", "line 15: sums.Loss: .* need a blank on each side"),
        ("O + H - OH-", "2H - O", "a factor needs a blank"),
        ("O + H - OH-", "O + N", "'N' is no value of molecule or b or r"),
        ("O + H - OH-", "O - 1.0", "for the same variables"),
        ("O + H - OH-", "O, H", "two values of one variable"),
        ("O + H - OH-", "O + H -", "no value"),
        ("O + H - OH-", "''", "no value"),
        ("sums:", "energy_unit: K\nsums:", "line 14: energy_unit: expected one of Ha, "),
        ("sums:", "fcidump: x\nsums:", "either `molecule` or `fcidump`"),
    ],
)
def test_faults_name_their_line(old, new, message):
    with pytest.raises(InputError, match=message):
        load(BATCH.replace(old, new))


SCAN = {"m": ["H2O+", "F-", "2", "Ahlrichs VDZ", "6-31G(d,p)"], "r": ["1.10", "-3"]}


@given(
    st.lists(
        st.tuples(
            st.sampled_from([("", 1), ("2 ", 2), ("0.5*", 0.5), ("1/4 ", 0.25)]),
            st.sampled_from("+-"),
            *map(st.sampled_from, SCAN.values()),
        ),
        min_size=1,
        max_size=4,
    )
)
def test_a_sum_is_read_as_it_was_written(terms):
    text = " ".join(f"{sign} {factor[0]}{m}, r={float(r)}" for factor, sign, m, r in terms)
    wanted = [(f[1] * int(sign + "1"), {"m": m, "r": r}) for f, sign, m, r in terms]
    assert parse_sum("s", text.removeprefix("+ "), SCAN) == wanted


def test_a_value_of_two_variables_needs_its_name():
    with pytest.raises(InputError, match="write charge=1"):
        parse_sum("gap", "1 - 3", {"charge": ["0", "1"], "spin": ["1", "3"]})


def test_cardinal_numbers():
    families = "cc-pV{}Z", "aug-cc-pwCV{}Z-DK", "cc-pV({}+d)Z", "aV{}Z", "ccpv{}z"
    for family in families:
        split = [split_cardinal(family.format(x)) for x in "DTQ5"]
        assert split == [(split[0][0], x) for x in (2, 3, 4, 5)]
    assert len({split_cardinal(family.format("D"))[0] for family in families}) == 4
    for name in ("def2-TZVP", "Ahlrichs VDZ", "6-31G", "/a/cc-pvdz", "ANO-RCC-VDZP"):
        assert split_cardinal(name) == (name, None)
