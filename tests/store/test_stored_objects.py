"""CI vectors of N2 from `FCISolver`, and a result, as release 0.2.0 pickled them."""

import pickle

import numpy as np
import pytest
from pyscf import fci
from support.molecules import ROOT

from cdfci_hpc import FCISolver


@pytest.fixture(scope="module")
def pickled():
    return pickle.loads((ROOT / "tests" / "stored" / "2-objects.pickle").read_bytes())


@pytest.mark.parametrize("space", ["selected", "full"])
def test_a_ci_vector_still_has_its_energy_and_starts_a_run(pickled, space):
    own = pickled[space]
    given, wanted = (own["h1e"], own["eri"]), pytest.approx(own["energy"] - own["ecore"], abs=1e-9)
    size = len(own["h1e"]), own["nelec"]
    assert fci.direct_spin1.energy(*given, np.asarray(own["ci"]), *size) == wanted
    assert FCISolver(multiplicity=1).kernel(*given, *size, ci0=own["ci"])[0] == wanted


def test_a_result_still_has_its_correction_and_its_determinants(pickled):
    result = pickled["result"]
    assert result.pt2.stages[-1].energy == pytest.approx(result.energy, abs=1e-6)
    assert np.linalg.norm(result.states[0].determinants().coefficients) == pytest.approx(1)
