"""The examples in the README and the manual run, and the manual names every key."""

import re
import shlex
from pathlib import Path

import pytest
from support.molecules import ROOT
from support.processes import cli, water_fcidump

from cdfci_hpc.job.load import JobFile
from cdfci_hpc.job.schema import Job
from cdfci_hpc.job.sections import key_paths

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def blocks(page, language):
    return re.findall(rf"(?ms)^```{language}\n(.*?)^```", page.read_text())


@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python")], ids=lambda page: page.name
)
def test_python_examples(page, capsys):
    """A comment after a `print` is the start of what it prints. Blocks of `sh` run first."""
    if "water.out" in page.read_text():
        cli("run", water_fcidump("sto-3g"))
    for line in "".join(blocks(page, "sh")).splitlines():
        Path("n2.yaml").write_text(blocks(page, "yaml")[0])
        cli(*shlex.split(line)[1:])
    code = "\n".join(blocks(page, "python"))
    exec(code, {})
    printed = capsys.readouterr().out.splitlines()
    claims = re.findall(r"(?m)^\s*print\(.*\)  # (.*)$", code)
    assert claims
    for claim in claims:
        assert any(line.startswith(claim.removesuffix("...")) for line in printed), (claim, printed)


@pytest.mark.slow
def test_ipie_gives_back_the_energy():
    """Its block is marked `py`, which keeps it from the test above."""
    pytest.importorskip("ipie")
    page, names = ROOT / "docs" / "other_programs.md", {}
    exec(blocks(page, "py")[0], names)
    assert names["trial"].energy.real == pytest.approx(names["result"].energy, abs=1e-7)


def test_every_job_is_valid():
    texts = [text for page in PAGES for text in blocks(page, "yaml")]
    for text in texts + [path.read_text() for path in (ROOT / "jobs").glob("*.yaml")]:
        Path("job.yaml").write_text(text)
        assert JobFile(Path("job.yaml"), []).points


def test_every_key_is_documented():
    manual, paths = (ROOT / "docs" / "jobs.md").read_text(), list(key_paths(Job))
    for path in paths:
        is_section = any(other[:-1] == path for other in paths)
        assert is_section or f"`{'.'.join(path[:2])}`" in manual, path


def anchors(page):
    headings = re.findall(r"(?m)^#+ (.*)$", page.read_text())
    return [re.sub(r"[^\w -]", "", text.lower()).replace(" ", "-") for text in headings]


def test_links_lead_somewhere():
    for page in PAGES:
        for name, anchor in re.findall(r"\]\((?!http)([^)#]*)#?([^)]*)\)", page.read_text()):
            target = page.parent / (name or page.name)
            assert target.exists(), (page, name)
            assert not anchor or anchor in anchors(target), (page, name, anchor)
