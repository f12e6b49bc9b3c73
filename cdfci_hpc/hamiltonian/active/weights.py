"""How much each way to choose wants each orbital, as an operator over those of the SCF."""

import re

import numpy as np
from pyscf import mp, symm
from pyscf.mcscf import avas

from cdfci_hpc import machine
from cdfci_hpc.arrays import Floats
from cdfci_hpc.errors import InputError
from cdfci_hpc.hamiltonian.active.spans import Field
from cdfci_hpc.hamiltonian.mean_field import ABELIAN_SUBGROUP

AVAS_THRESHOLD = avas.THRESHOLD
_LABEL = re.compile(r"\s*(?:(\d{1,4})\s+)?([A-Za-z]{1,2})\d*(?:\s+(\d[\w^+-]*))?\s*")


def _matches(label: str, function: str) -> bool:
    """A label is an optional atom's number, an element, and the start of a function's name."""
    wanted, own = _LABEL.fullmatch(label), _LABEL.fullmatch(function)
    if wanted is None or own is None or wanted[1] not in (None, own[1]):
        return False
    return wanted[2].lower() == own[2].lower() and own[3].startswith((wanted[3] or "").lower())


def by_avas(field: Field, labels: list[str], frozen: int) -> Floats:
    """A shell that the minimal basis lacks, such as a second d shell, comes from the ANO set."""
    for basis in ("minao", "ano"):
        atoms = field.mf.mol.copy().set(atom=field.mf.mol._atom, unit="bohr", symmetry=False)
        functions = atoms.build(dump_input=False, parse_arg=False, basis=basis).ao_labels()
        if not (unknown := [x for x in labels if not any(_matches(x, f) for f in functions)]):
            break
    else:
        raise InputError(
            f"molecule.active: no atomic orbital is {unknown[0][:40]!r}; a label is like Fe 3d or "
            "C 2pz, and may begin with its atom's number, counted from 0"
        )
    chosen = [n for n, f in enumerate(functions) if any(_matches(x, f) for x in labels)]
    mf, options = field.with_orbitals(field.all), {"openshell_option": 3, "canonicalize": False}
    found = avas.AVAS(mf, chosen, threshold=-1, minao=basis, ncore=frozen, **options).run()
    vectors = field.orbitals.T @ mf.get_ovlp() @ found.mo_coeff[:, frozen:]
    occupied = np.roll(found.occ_weights, -mf.mol.spin)  # it lists the open shells first
    return np.asarray(vectors * np.append(occupied, found.vir_weights) @ vectors.T)


def by_occupations(field: Field, frozen: int, memory: int) -> Floats:
    """The holes and the particles of MP2."""
    amplitudes = ((field.occupied - frozen) * (len(field.all) - field.full)) ** 2
    machine.check_room(64 * amplitudes, memory, "the MP2 natural orbitals")
    mf = field.with_orbitals(field.all)
    if not amplitudes or mf.mol.nelectron - 2 * frozen < 2 or field.occupied == len(field.all):
        return np.zeros_like(field.fock)
    density = np.asarray(mp.MP2(mf, frozen=frozen or None).run().make_rdm1())
    change = density.reshape(-1, *field.fock.shape).sum(axis=0) - np.diag(field.occupations)
    return np.asarray(change * np.where(field.occupations > 0, -1, 1)[:, None])


def in_irreps(field: Field, counts: dict[str, list[int]], frozen: int) -> list[int]:
    """The highest occupied and the lowest empty orbitals of each. One count starts below."""
    mol, found = field.mf.mol, list[int]()
    group = ABELIAN_SUBGROUP.get(mol.groupname, mol.groupname)
    known = symm.param.IRREP_ID_TABLE[group]
    names = {name.lower(): number for name, number in known.items()}
    for name, own in counts.items():
        if name.lower() not in names:
            raise InputError(f"molecule.active: no irrep {name[:20]}; there are {', '.join(known)}")
        members = frozen + np.flatnonzero(field.all.irreps[frozen:] % 10 == names[name.lower()])
        occupied = int((members < field.occupied).sum())
        lower = own[0] if len(own) == 2 else min(own[0], occupied)
        if lower > occupied or sum(own) - lower > len(members) - occupied:
            raise InputError(
                f"molecule.active: {name} has only {occupied} occupied and "
                f"{len(members) - occupied} empty orbitals above the frozen core"
            )
        found += members[occupied - lower : occupied - lower + sum(own)].tolist()
    return found
