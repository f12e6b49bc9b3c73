"""A wavefunction on all determinants of its sector."""

from cdfci_hpc.solver.ci.full.space import FullResidual, FullSpace
from cdfci_hpc.solver.ci.wavefunction import Wavefunction


class FullWavefunction(Wavefunction):
    space: FullSpace
    residual: FullResidual
