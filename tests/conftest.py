import os

import pytest
from hypothesis import HealthCheck, settings

# Several test processes share the cores, where threads that spin would starve each other.
os.environ.setdefault("OMP_WAIT_POLICY", "passive")
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")

settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    max_examples=25,
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")


@pytest.fixture(params=["avx512", "avx2", "portable"])
def instructions(request, monkeypatch):
    from cdfci_hpc.kernel import library

    if (
        request.param
        not in library.INSTRUCTION_SETS[
            : 1 + library.INSTRUCTION_SETS.index(library.instruction_set())
        ]
    ):
        pytest.skip(f"this CPU lacks {request.param}")
    monkeypatch.setattr(library, "instruction_set", lambda: request.param)
    library.full_library.cache_clear()
    yield
    library.full_library.cache_clear()


@pytest.fixture(autouse=True)
def in_scratch_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def selected_only(monkeypatch):
    """Small systems then stand in for those whose whole sector could not be held."""
    monkeypatch.setenv("CDFCI_SELECTED_ONLY", "1")
