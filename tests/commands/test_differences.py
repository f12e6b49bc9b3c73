"""Relative energies, sums and basis-set limits, against PySCF's FCI."""

import math
from pathlib import Path

import numpy as np
import pytest
from pyscf import fci, gto, mcscf, mrpt, scf
from scipy import constants
from support.molecules import ROOT
from support.processes import cli, result, table

from cdfci_hpc.store import differences
from cdfci_hpc.units import PER_HARTREE

JOULES = constants.value("Hartree energy") * constants.Avogadro
KCAL = JOULES / constants.calorie / 1e3


def exact(atoms, basis, spin):
    """The SCF's energy and the FCI's."""
    mf = scf.RHF(gto.M(atom=atoms, basis=basis, spin=spin, verbose=0)).run(conv_tol=1e-12)
    return np.array([mf.e_tot, fci.FCI(mf).kernel()[0]])


def basis_limit(double, triple):
    """From the fits themselves."""
    mean_field = np.linalg.solve([[1, math.exp(-1.63 * x)] for x in (2, 3)], [double[0], triple[0]])
    rest = np.linalg.solve([[1, x**-3] for x in (2, 3)], np.diff([double, triple]).ravel())
    return mean_field[0] + rest[0]


def test_units():
    assert (PER_HARTREE["kJ/mol"], PER_HARTREE["kcal/mol"]) == pytest.approx((JOULES / 1e3, KCAL))


def test_an_atomisation_energy_on_two_ranks_and_its_limit():
    Path("job.yaml").write_text(
        "molecule: {basis: 'cc-pV{x}Z', frozen_core: auto}\n"
        "molecules: {H2: H 0 0 0; H 0 0 0.74, H: H 0 0 0, $=odd/: He 0 0 0}\n"
        "scan: {x: [T, D]}\nsums: {=D_e: H + H - H2}\nenergy_unit: KCAL/MOL\n"
        "orbitals: natural\nsolver: {tolerance: 1e-9}\n"
    )
    output = cli("curve", "job.yaml", ranks=2)
    wanted = [
        2 * exact("H", basis, 1) - exact("H 0 0 0; H 0 0 0.74", basis, 0)
        for basis in ("cc-pvdz", "cc-pvtz")
    ]
    energies = {"D": wanted[0][1], "T": wanted[1][1], "D/T limit": basis_limit(*wanted)}
    rows = {row["x"]: row for row in table("job.out/sums.csv") if row["sum"] == "'=D_e"}
    found = {x: float(row["energy"]) / KCAL for x, row in rows.items()}
    assert found == pytest.approx(energies, abs=1e-8)
    step = KCAL * (energies["D/T limit"] - energies["T"])
    assert float(rows["D/T limit"]["uncertainty"]) == pytest.approx(step, abs=1e-4)
    assert "1/X^3" in rows["D/T limit"]["basis_limit"] and "1/X^3" in output
    assert f"{KCAL * energies['T']:.4f}"[:-1] in output and "warning" not in output
    assert Path("job.out/sums.png").exists()
    cli("curve", "job.yaml", "--set", "molecules.H=null", "--set", "sums=null", energy_unit="eV")
    assert {row["molecule"] for row in table("job.out/sums.csv")} == {"H2", "$=odd/"}
    assert result("job.out/molecule=H,x=T")["status"] == "converged"


def test_two_spins_make_two_curves_and_a_gap():
    Path("job.yaml").write_text(
        "molecule: {atoms: 'H 0 0 0; H 0 0 {r}', basis: 6-31g}\nstate: {multiplicity: {s}}\n"
        "scan: {r: [0.6, 0.7, 0.8, 0.9, 1.0], s: [1, 3]}\nsums: {gap: s=3 - s=1}\n"
        "energy_unit: cm-1\nsolver: {tolerance: 1e-9}\n"
    )
    output, rows = cli("curve", "job.yaml"), table("job.out/curve.csv")
    assert "warning" not in output and output.count("omega_e") == 1 and "0, the lowest" in output
    energies = np.array(
        [exact(f"H 0 0 0; H 0 0 {r['r']}", "6-31g", int(float(r["s"])) - 1)[1] for r in rows]
    )
    relative = energies - energies.min()
    assert [float(r["relative_energy"]) for r in rows] == pytest.approx(relative, abs=1e-8)
    assert [float(r["relative_energy_cm"]) for r in rows] == pytest.approx(219474.63 * relative)
    gaps = [float(row["energy"]) for row in table("job.out/sums.csv")]
    assert gaps == pytest.approx(219474.63 * (energies[1::2] - energies[::2]))
    assert "gap  r=0.6" in cli("status", "job.out")


def test_a_sum_with_nevpt2_and_one_that_lacks_a_point():
    Path("job.yaml").write_text(
        "molecule: {atoms: 'H 0 0 0; H 0 0 {r}', basis: {b}, active: 2}\nnevpt2: true\n"
        "scan: {r: [0.7, 1.4], b: [6-31g, no-such-set]}\nsums: {stretch: 1.40 - 0.7}\n"
    )
    assert "a point has no result" in cli("curve", "job.yaml", status=1)
    energies = []
    for r in (0.7, 1.4):
        mf = scf.RHF(gto.M(atom=f"H 0 0 0; H 0 0 {r}", basis="6-31g", verbose=0)).run(
            conv_tol=1e-12
        )
        mc = mcscf.CASCI(mf, 2, 2).run()
        energies.append(np.array([mc.e_tot, mc.e_tot + mrpt.NEVPT(mc).kernel()]))
    rows = table("job.out/sums.csv")
    assert [row["level"] for row in rows] == ["limit", "limit", "NEVPT2", "NEVPT2"]
    assert [float(r["energy"]) for r in rows[::2]] == pytest.approx(
        np.diff(energies, axis=0)[0], abs=1e-6
    )
    assert [row["energy"] for row in rows[1::2]] == ["", ""]


def test_uncertainties_add_in_squares_but_not_with_themselves():
    def point(name, energy, uncertainty):
        limit = {"energy": energy, "uncertainty": uncertainty}
        return {"m": name}, {"limit": limit, "problem": {}, "states": [{}]}

    solved = [point("a", -2, 3e-3), point("b", -1, 2e-3), point("c", 0, None)]
    found = [(e.value, e.uncertainty) for e in differences.relative(solved)]
    assert found == [(0, 0), (1, pytest.approx(13**0.5 * 1e-3)), (2, math.inf)]
    summands = [{"factor": f, "values": {"m": m}} for f, m in ((1, "b"), (-1, "a"), (1, "b"))]
    (total,) = differences.sums_of({"s": summands}, [values for values, _ in solved], solved)
    assert (total.energy.value, total.energy.uncertainty) == pytest.approx((0, 5e-3))


@pytest.mark.slow
def test_the_atomisation_energy_of_hydrogen_fluoride():
    """Beside CCSD(T) in the same bases, which is within 0.3 kcal/mol of the FCI for it."""
    cli(
        "curve",
        ROOT / "jobs/hf_atomisation.yaml",
        "--output",
        "o",
        scan__basis="[cc-pVDZ, cc-pVTZ]",
    )
    for row in table("o/sums.csv")[:2]:
        total = 0.0
        for atoms, spin, sign in (("F", 1, 1), ("H", 1, 1), ("F 0 0 0; H 0 0 0.9168", 0, -1)):
            mf = scf.HF(gto.M(atom=atoms, basis=row["basis"], spin=spin, verbose=0)).run()
            cc = atoms != "H" and mf.CCSD(frozen=1).run()
            total += sign * (cc.e_tot + cc.ccsd_t() if cc else mf.e_tot)
        assert float(row["energy"]) == pytest.approx(KCAL * total, abs=0.3)


def test_two_bases_that_found_different_spins_give_no_limit():
    def point(basis, multiplicity):
        limit, problem = {"energy": -1.0, "uncertainty": 0.0}, {"molecule.basis": {"C": basis}}
        states = [{"multiplicity": multiplicity}]
        return {"b": basis}, {
            "limit": limit,
            "problem": problem,
            "states": states,
            "scf_energy": -1,
        }

    for multiplicity, count in ((1, 1), (3, 0)):
        solved = [point("cc-pvdz", 1), point("cc-pvtz", multiplicity)]
        assert len(differences.sums_of({}, [values for values, _ in solved], solved)) == count
