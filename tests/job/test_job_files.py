from pathlib import Path

import numpy as np
import pytest
from pyscf import gto
from support.molecules import ROOT

from cdfci_hpc import InputError
from cdfci_hpc.job import quantities
from cdfci_hpc.job.geometry.lines import parse_geometry
from cdfci_hpc.job.load import JobFile
from cdfci_hpc.job.points import folder_name
from cdfci_hpc.job.reference import read_reference

JOB = """\
molecule:  # 1.1 Å
  atoms: |
    N 0 0 0
    O 0 0 {r}
  basis: cc-pVDZ
scan:
  r: [1.10, 1.2]
solver:
  tolerance: 1e-6
resources: {memory: 8 GB}
"""


def load(content=JOB, *overrides):
    Path("job.yaml").write_bytes(content.encode() if isinstance(content, str) else content)
    return JobFile(Path("job.yaml"), list(overrides))


@pytest.mark.parametrize(
    "content",
    [
        *(
            JOB.encode(encoding)
            for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "utf-32", "cp1252")
        ),
        JOB.replace("\n", "\r\n"),
        JOB.replace("\n", "\r"),
        JOB.replace("    ", "\t\t").replace("\n  ", "\n\t"),
        JOB.replace(": ", ":\u00a0"),
        JOB.replace("solver", "SOLVER").replace("basis", "Basis").replace("N 0", "n 0"),
        JOB.replace("1e-6", "1D-6").replace("8 GB", "8gb"),
        JOB + "state:\ncheckpoint: {every: 00:30:00}\n",
    ],
    ids=range(12),
)
def test_as_people_save_and_type_it(content):
    plain, other = load(), load(content)
    assert [p.problem() for p in other.points] == [p.problem() for p in plain.points]
    assert (other.job.solver.tolerance, other.job.resources.memory, other.job.checkpoint.every) == (
        1e-6,
        8e9,
        1800,
    )


@pytest.mark.parametrize(
    ("text", "size"),
    [
        ("8GB", 8e9),
        ("8 GiB", 2**33),
        ("8G", 2**33),
        ("250 mb", 25e7),
        ("1.5 TB", 15e11),
        (10**9, 1e9),
    ],
)
def test_sizes(text, size):
    assert quantities.byte_count(text) == size


@pytest.mark.parametrize(
    ("text", "seconds"),
    [
        ("12:00:00", 43200),
        ("2-01:00:00", 176400),
        ("30 min", 1800),
        ("1h 30m", 5400),
        ("2 Days", 172800),
        (90, 90),
        ("5 s", 5),
    ],
)
def test_times(text, seconds):
    assert quantities.seconds(text) == seconds


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        (
            "tolerance",
            "tolerence",
            "line 9: solver.tolerence: unknown key; the nearest is solver.tolerance",
        ),
        ("tolerance: 1e-6", "charge: 1", "line 9: .*nearest is molecule.charge"),
        ("1e-6", "-1", "line 9: solver.tolerance: expected greater than 0"),
        ("1e-6", "0,001", "line 9: .*decimal mark"),
        ("1e-6", ".nan", "line 9: .*expected a number"),
        ("8 GB", "8", "line 10: resources.memory: .*unit"),
        ("tolerance: 1e-6", "max_time: 12:00", "line 9: .*hours or minutes"),
        ("tolerance: 1e-6", "method: fast", "line 9: .*'sweep' or 'greedy'"),
        ("solver:", "scan:", "line 8: scan is given twice"),
        ("1.2]", "1.2", "line 8: not valid YAML"),
        ("{r}", "{s}", "line 2: .*{s} is not a variable"),
        ("{r}", "1", "line 7: scan.r: {r} is not used"),
        ("[1.10, 1.2]", "{start: 1, stop: 2, step: -1}", "line 7: .*step"),
        ("[1.10, 1.2]", "[0]", "line 2: .*same place"),
        ("N 0 0 0", "Q 0 0 0", "line 2: .*'Q' is not an element"),
        ("N 0 0 0", "N 0 0 0,5", "line 2: .*decimal mark"),
        ("  basis: cc-pVDZ\n", "", "line 1: molecule.basis: this key is required"),
        ("  basis", "\tbasis", "indented with tabs"),
        ("solver:", "fcidump: F\nsolver:", "either `molecule` or `fcidump`"),
        ("solver:", "state: &a [*a]\nsolver:", "too deeply"),
    ],
)
def test_refusals(old, new, message):
    with pytest.raises(InputError, match=f"^job.yaml.*{message}"):
        load(JOB.replace(old, new))


@pytest.mark.parametrize(
    ("old", "new"),
    [
        ("N 0 0 0", "N 0 0 open('ran','w').close()"),
        ("[1.10, 1.2]", """["open('ran','w').close()"]"""),
        ("cc-pVDZ", r'''"N S\n open('ran','w').close() 1.0"'''),
        ("1e-6", "!!python/object/apply:builtins.open [ran, w]"),
    ],
)
def test_nothing_is_evaluated(old, new):
    with pytest.raises(InputError):
        load(JOB.replace(old, new))
    assert not Path("ran").exists()


def test_overrides():
    source = load(
        JOB,
        "Solver.Max-Time=12:00:00",
        "scan.r={start: 2.0, stop: 2.3, step: 0.1}",
        "state.irrep=B1",
        "resources.memory=null",
        "solver.orbitals=natural",
    )
    assert [point.values["r"] for point in source.points] == ["2.0", "2.1", "2.2", "2.3"]
    job = source.job
    assert (job.solver.max_time, job.state.irrep, job.resources.memory, job.orbitals) == (
        43200,
        "B1",
        None,
        "natural",
    )
    with pytest.raises(InputError, match=r"^--set solver.tol=1: .*nearest is solver.tolerance"):
        load(JOB, "solver.tol=1")


def test_file_names_keep_their_spelling_and_folders_stay_inside():
    source = load("fcidump: 'r{r}.dump'\nscan: {r: [2.10, 2.1, NO]}")
    assert [point.name for point in source.points] == ["r=2.1", "r=NO"]
    assert load("fcidump: r{r}\nscan: {r: [2.10]}").points[0].fcidump == Path("r2.10")
    assert [point.fcidump for point in load("fcidump: [a, ../b]").points] == [
        Path("a"),
        Path("../b"),
    ]
    assert len(Path(folder_name({"x": "../../" + "a" * 300})).parts) == 1


def test_z_matrix_and_xyz_give_pyscf_s_geometry():
    z_matrix = "O\nO 1 1.45\nH 1 0.97 2 99\nH 2 0.96 1 101 3 115"
    expected = gto.M(atom=z_matrix).atom_coords()

    def shape(x):
        return [*np.linalg.norm(x[:, None] - x, axis=2).ravel(), np.linalg.det(x[1:] - x[0])]

    np.testing.assert_allclose(
        shape(np.array([x for _, x in parse_geometry(z_matrix, "angstrom").atoms])),
        shape(expected),
        atol=1e-9,
    )
    Path("m.XYZ").write_text("2\n\nh 0 0 0\n1 0 0 {d} 0.1\n")
    atoms = (
        load("molecule: {atoms: m.XYZ, basis: sto-3g, unit: Bohr}\nscan: {d: 1.4}").points[0].atoms
    )
    assert atoms == (("H", (0, 0, 0)), ("H", (0, 0, 1.4)))


def test_the_shipped_curve_is_the_paper_s():
    source = JobFile(ROOT / "jobs" / "n2.yaml", [])
    lengths = sorted(float(point.values["r"]) for point in source.points)
    assert lengths == [r for r, _ in read_reference(ROOT / "jobs" / "n2_paper.tsv")]
    assert len(lengths) == 42
