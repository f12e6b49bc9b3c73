from pathlib import Path

import numpy as np
import pytest
from pyscf import gto
from support.molecules import built
from support.processes import cli, table

from cdfci_hpc import InputError, solve
from cdfci_hpc.job.load import JobFile

WATER = gto.M(atom="O; H 1 0.96; H 1 0.96 2 104.5").atom_coords()
SIDE, HEIGHT = 0.96 * np.sin(np.radians(52.25)), 0.96 * np.cos(np.radians(52.25))


def points(atoms, rest=""):
    text = "".join(f"    {line}\n" for line in atoms.split("\n"))
    Path("job.yaml").write_text(f"molecule:\n  basis: sto-3g\n  atoms: |\n{text}{rest}")
    return JobFile(Path("job.yaml"), []).points


def distances(positions):
    return np.linalg.norm(np.array(positions)[:, None] - positions, axis=2)


@pytest.mark.parametrize(
    "atoms",
    [
        "O\nH 1 r\nH 1 r 2 a\n\nr = 0.96\na = 104.5",
        "0 1\nO1\nH1 O1 R\nH2 O1 R H1 A\n  Variables:\nr 0.96\n Constants:\nA=104.5",
        "O\nH,1,0.96\nH, 1, 0.96, 2, 104.5  ! a remark",
        "X\nO 1 1.0\nH 2 r 1 half\nH 2 r 1 half 3 -d 0\nr=.96;half=52.25;d=180",
        f"8 0,0,0\nH, 0, y, {HEIGHT}\nXX 0 0 1\nH_b 0.0,-y,{HEIGHT}\ny = {SIDE}",
        f"3\nwater\nO 0 0 0\nH 0 {SIDE} {HEIGHT}\nH 0 -{SIDE} {HEIGHT}",
    ],
)
def test_ways_to_write_water(atoms):
    found = points(atoms)[0].atoms
    assert [name for name, _ in found] == ["O", "H", "H"]
    np.testing.assert_allclose(distances([x for _, x in found]), distances(WATER), atol=1e-9)


@pytest.mark.parametrize(
    ("name", "text"),
    [
        ("w.zmt", "O\nH 1 r\nH 1 r 2 104.5\n\nr 0.96\n"),
        ("w.gjf", "%mem=1GB\n# HF/STO-3G\n\nH 2 O\n\n0 1\nO\nH 1 r\nH 1 r 2 104.5\n\nr=0.96\n\n"),
        (
            "w.xyz",
            '3\nProperties=id:I:1:forces:R:3:pos:R:3:species:S:1 pbc="F F F"\n1 9 9 9 0 0 0 O\n'
            f"2 9 9 9 0 {SIDE} {HEIGHT} H\n3 9 9 9 0 -{SIDE} {HEIGHT} H\n",
        ),
    ],
)
def test_files(name, text):
    Path(name).write_text(text)
    found = points(name)[0].atoms
    np.testing.assert_allclose(distances([x for _, x in found]), distances(WATER), atol=1e-9)


def test_a_scan_over_a_variable_of_a_z_matrix():
    scan = points("O\nH 1 r\nH 1 {s} 2 a\nr = 0.96\na = 90", "scan: {A: [100, 104.5], s: 0.96}")
    np.testing.assert_allclose(
        distances([x for _, x in scan[1].atoms]), distances(WATER), atol=1e-9
    )
    assert scan[0].units == {"A": "degrees", "s": "Å"}


@pytest.mark.parametrize("ghost", ["ghost-He", "X-He", "'@He", "Gh(He)", "He-Bq", "'He:"])
def test_ghosts(ghost):
    h = built(f"'{ghost.strip(chr(39))} 0 0 3; He 0 0 0'", "6-31G")
    assert solve(h).energy == pytest.approx(-2.87017443, abs=1e-7)


def test_a_charge_and_multiplicity():
    job = points("1 3\nO 0 0 0\nH 0 0 1")[0].job
    assert (job.molecule.charge, job.state.multiplicity) == (1, 3)
    Path("m.xyz").write_text("1\ncharge=-1 multiplicity=2\nO 0 0 0\n")
    assert points("m.xyz")[0].problem()["molecule.charge"] == -1
    Path("m.xyz").write_text('1\nLattice="3 0 0 0 3 0 0 0 3"\nO 0 0 0\n')
    assert "lattice" in points("m.xyz")[0].notes[0]
    Path("m.xyz").write_text("1\n-1 2\nO 0 0 0\n")
    assert "may be a charge" in points("m.xyz")[0].notes[0]


def test_frames_are_a_scan():
    Path("h2.xyz").write_text("".join(f"2\n\nH 0 0 0\nH 0 0 {r}\n" for r in (0.74, 1.5)))
    points("h2.xyz")
    assert "line 3: this job is a scan over frame" in cli("run", "job.yaml", status=2)
    cli("curve", "job.yaml")
    energies = [float(row["energy"]) for row in table("job.out/curve.csv")]
    assert energies == pytest.approx([-1.13728383, -0.99814935], abs=1e-7)
    assert len(points("h2.xyz", "scan: {frame: 2}")) == 1


@pytest.mark.parametrize(
    ("atoms", "rest", "message"),
    [
        ("O\nH 1 r", "", "r has no value"),
        ("O\nH 1 r\nr = 1\nr = 2", "", "defined twice"),
        ("O\nH 1 1\nH 1 1 2 90\nH H 1 1 90 2 0", "", "several earlier atoms"),
        ("H 0,0 0,0 0,0", "", "decimal mark"),
        ("H 0 0,5", "", "x y z"),
        ("O\nH 1 0,96", "", "decimal mark"),
        ("ghost-H 0 0 0", "", "but ghosts"),
        ("0 3\nO 0 0 0", "state: {multiplicity: 1}", "first line says 3"),
        ("none.zmat", "", "none.zmat: No such file"),
    ],
)
def test_refusals(atoms, rest, message):
    with pytest.raises(InputError, match=f"^job.yaml, line .*{message}"):
        points(atoms, rest)
