"""Against PySCF, given the same shells and potentials in its own terms."""

import functools
import operator
from pathlib import Path

import basis_set_exchange as exchange
import pytest
from pyscf import gto, scf
from support.molecules import built

from cdfci_hpc import InputError, solve
from cdfci_hpc.hamiltonian.basis.load import load_basis
from cdfci_hpc.job.load import JobFile

pytestmark = pytest.mark.filterwarnings("ignore:.*degenerate")
HYDROGEN = "H1 0 0 0; H2 0 0 0.74"


def reference_energy(h):
    return solve(h, max_iterations=0).reference_energy


def mean_field_energy(atoms, **options):
    return scf.RHF(gto.M(atom=atoms, verbose=0, **options)).run(conv_tol=1e-11).e_tot


def test_beryllium_gets_its_potential():
    assert solve(built("Be", "ccECP-cc-pVDZ")).energy == pytest.approx(-1.00814073, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "element", "potential"),
    [
        ("ccECP-aug-cc-pVTZ", "H", "ccecp"),
        ("ccECP-He-cc-pVDZ", "Cl", "ccecphe"),
        ("ccECP-reg-cc-pVDZ", "Be", "ccecpreg"),
        ("ccECP28-cc-pVDZ", "In", "ccecp28"),
        ("BFD-VTZ", "C", "bfd"),
        ("aug-cc-pVDZ-PP", "Cu", "ccpvdzpp"),
        ("cc-pwCVTZ-PP", "Hg", "ccpvdzpp"),
        ("aVDZ-PP", "I", "ccpvdzpp"),
        ("LANL2DZ", "Fe", "lanl2dz"),
        ("def2-SV(P)", "I", "def2svp"),
    ],
)
def test_a_set_made_for_a_potential_gets_it(name, element, potential):
    def terms(ecp):
        flat = [(l, n, *x) for l, powers in ecp[1] for n, xs in enumerate(powers) for x in xs]  # noqa: E741
        return [ecp[0], *functools.reduce(operator.add, sorted(t[:4] for t in flat if t[3]))]

    found = load_basis({"default": name}, {}, [element])[1][element]
    assert terms(found) == pytest.approx(terms(gto.basis.load_ecp(potential, element)), abs=1e-5)


@pytest.mark.parametrize(
    ("name", "element"),
    [("cc-pVDZ-PP-NR", "Cu"), ("minao", "I"), ("pob-TZVP-rev2", "Ag"), ("DFO-1-BHS", "Si")],
)
def test_a_valence_set_whose_potential_is_unknown_is_refused(name, element):
    with pytest.raises(InputError, match="made for a core potential"):
        load_basis({"default": name}, {}, [element])


@pytest.mark.parametrize("name", ["PAW-L1", "gth-dzvp", "DZVP-GTH", "PB4-D"])
def test_sets_for_other_methods_are_refused(name):
    with pytest.raises(InputError, match="is made for"):
        load_basis({"default": name}, {}, ["H"])


@pytest.mark.parametrize(
    ("spellings", "functions"),
    [
        (("cc-pVDZ", "CCPVDZ", "cc_pvdz", "VDZ"), 18),
        (("aug-cc-pVTZ", "aVTZ", "acc-pVTZ"), 50),
        (("cc-pV(D+d)Z", "ccpv(d+d)z", "cc-pvdpdz", "V(D+d)Z", "VDZ+d"), 23),
        (("6-31G*", "6-31G(d)", "6-31g(d, p)", "631gs"), 18),
        (("def2-SV(P)", "Def2SVPP"), 18),
        (("Ahlrichs VDZ", "ahlrichs-vdz"), 13),
        (("unc-STO-3G",), 27),
    ],
)
def test_spellings(spellings, functions):
    for name in spellings:
        shells = load_basis({"default": name}, {}, ["Ar"])[0]
        assert gto.M(atom="Ar", basis=shells).nao == functions, name


@pytest.mark.parametrize("basis", ["{H1: cc-pVDZ, H2: STO-3G}", "{h1: cc-pVDZ, default: STO-3G}"])
def test_a_basis_per_labelled_atom(basis):
    assert solve(built(HYDROGEN, basis)).energy == pytest.approx(-1.15596246, abs=1e-6)


def test_a_potential_by_name_and_by_label():
    atoms, basis = "Li1 0 0 0; Li2 0 0 2.7", {"Li1": "bfd-vdz", "Li2": "6-31g"}
    h = built(atoms, "{Li1: unc-BFD-VDZ, Li: 6-31g}")
    assert sum(h.nelec) == 4
    h = built(atoms, "{Li1: BFD-VDZ, Li: 6-31g}", "molecule.ecp={Li1: ccECP}")
    expected = mean_field_energy(atoms, basis=basis, ecp={"Li1": "ccecp"})
    assert reference_energy(h) == pytest.approx(expected, abs=1e-8)
    assert sum(built("I 0 0 0; H 0 0 1.6", "3-21G", "molecule.ecp=def2-ECP").nelec) == 26


def test_cartesian_functions():
    h = built("Ne", "6-31G*", "molecule.cartesian=true")
    expected = mean_field_energy("Ne", basis="6-31g*", cart=True)
    assert (h.norb, reference_energy(h)) == (15, pytest.approx(expected, abs=1e-8))


@pytest.mark.parametrize("form", ["nwchem", "gaussian94", "turbomole"])
def test_a_file_with_a_potential(form):
    Path("my.basis").write_text(exchange.get_basis("LANL2DZ", ["H", "Cl"], fmt=form))
    atoms = "H 0 0 0; Cl 0 0 1.3"
    expected = mean_field_energy(atoms, basis="lanl2dz", ecp={"Cl": "lanl2dz"})
    assert reference_energy(built(atoms, "my.basis")) == pytest.approx(expected, abs=1e-7)


def test_a_file_is_part_of_the_problem_and_is_never_evaluated():
    def problem(exponent):
        Path("h.dat").write_text(f"H S\n {exponent} 1.0\n")
        assert built(HYDROGEN, "h.dat").norb == 2
        return JobFile(Path("job.yaml"), []).points[0].problem()

    assert problem("0.5") != problem("6.0D-1")
    with pytest.raises(InputError, match="none of the formats"):
        problem("open('ran','w').close()")
    assert not Path("ran").exists()


@pytest.mark.parametrize(
    ("job", "message"),
    [
        ((HYDROGEN, "{H3: cc-pVDZ, default: sto-3g}"), "no atom has the label H3"),
        ((HYDROGEN, "sto-3g", "molecule.ecp=ccEPC"), "molecule.ecp: .*ccEPC"),
        ((HYDROGEN, "sto-3g", "molecule.ecp={H: lanl2dz}"), "molecule.ecp: .*for H"),
    ],
)
def test_refusals(job, message):
    with pytest.raises(InputError, match=message):
        built(*job)


@pytest.mark.parametrize(
    ("element", "spellings"),
    [
        ("Br", ["6-31G*", "6-31G(d)", "6-31gs"]),
        ("Fe", ["6-31++G(d)", "6-31++G*", "6-31ppgs"]),
        ("Kr", ["6-311++G**", "6-311++G(d,p)", "6-311++G(d_p)"]),
        ("S", ["3-21G*", "3-21G(d)"]),
    ],
)
def test_every_spelling_of_a_pople_set_covers_the_same_elements(element, spellings):
    first, *others = (load_basis({"default": name}, {}, [element]) for name in spellings)
    assert others == [first] * len(others)
