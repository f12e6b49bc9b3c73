"""The PT2 correction of a stage: whether it is sampled, and how precisely.

The shares below set the cost against the sampling's part in the extrapolation's uncertainty. They
were chosen on N2 and benzene, where a correction costs one to three times its level.
"""

import dataclasses
import functools
import math

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.solver.state import sampling
from cdfci_hpc.solver.state.outside import Request, SurveyPass
from cdfci_hpc.solver.state.selected import SelectedWavefunction
from cdfci_hpc.solver.sweep.estimate import Level
from cdfci_hpc.solver.sweep.schedule import Survey

_CHEAP_TERMS = 2e7
"""A correction with fewer terms than this is summed whole."""
_OF_TOLERANCE = 0.05
_PER_ROOT_OF_SIZE, _COARSEST, _CLOSING, _FINEST = 4.0, 1 / 100, 1 / 660, 1 / 1500


def wanted_error(gain: Floats, size: int, tolerance: float, is_closing: bool) -> Floats:
    """A share of the correction that falls as 1 / sqrt(size), unless the tolerance needs less.
    `is_closing`: this is the correction with which a run ends short of its tolerance."""
    coarsest = _CLOSING if is_closing else _COARSEST
    share = min(max(_PER_ROOT_OF_SIZE / math.sqrt(size), _FINEST), coarsest)
    return np.asarray(np.clip(_OF_TOLERANCE * tolerance, share * gain, 2 * _COARSEST * gain))


def is_precise(level: Level, tolerance: float) -> bool:
    """Enough for a run to end with."""
    wanted = wanted_error(np.abs(level.outside), level.size, tolerance, is_closing=True)
    return bool((level.standard_error <= 1.2 * wanted).all())


def is_sampled(psi: SelectedWavefunction, move: Survey) -> bool:
    return move.may_sample and psi.size * psi.problem.column_length >= _CHEAP_TERMS


def _precision(psi: SelectedWavefunction, move: Survey) -> sampling.Precision:
    return functools.partial(
        wanted_error, size=psi.size, tolerance=move.tolerance, is_closing=move.is_closing
    )


def _agreed(psi: SelectedWavefunction, request: Request) -> SurveyPass:
    thresholds = psi.engine.team.agree(np.array(request.sampled_below)).tolist()
    return SurveyPass(psi, dataclasses.replace(request, sampled_below=thresholds))


def first_round(psi: SelectedWavefunction, move: Survey, expected_gain: Floats) -> SurveyPass:
    return _agreed(psi, sampling.first_round(psi.size, expected_gain, _precision(psi, move)))


def next_round(done: SurveyPass, move: Survey) -> SurveyPass | None:
    sample, psi = sampling.Sample.of(done), done.psi
    request = sampling.next_round(done.request, sample, _precision(psi, move))
    return _agreed(psi, request) if request else None
