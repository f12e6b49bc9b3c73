"""Which rotations of the orbitals keep their symmetry."""

from dataclasses import dataclass

import numpy as np

from cdfci_hpc.arrays import Array, Floats
from cdfci_hpc.hamiltonian.model import Axis, BaseHamiltonian


@dataclass(frozen=True)
class Freedom:
    may_mix: Array
    """By spin and pair of orbitals."""
    partners: Array
    """The x and the y orbitals of a linear molecule must rotate alike."""

    @staticmethod
    def of(
        h: BaseHamiltonian, occupied: Array | None = None, axis: Axis | None = None
    ) -> "Freedom":
        """With `occupied`, only those that keep this determinant too."""
        axis, labels = axis or h.axis, [np.array([h.symmetry.irreps] * 2)]
        if occupied is not None:
            labels += [occupied, occupied[::-1]] if h.restricted else [occupied]
        if axis is not None:
            labels.append(np.array([axis.momenta] * 2))
        may_mix = np.all([label[:, None] == label[:, :, None] for label in labels], axis=0)
        return Freedom(may_mix, np.array(axis.partners) if axis else np.arange(h.norb))

    def part_of(self, matrices: Floats) -> Floats:
        """Of matrices by spin, or of one for both."""
        kept = matrices * self.may_mix[: len(matrices)]
        return np.asarray((kept + kept[:, self.partners][:, :, self.partners]) / 2)
