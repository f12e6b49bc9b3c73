"""The commands that read a stored state: export and analyze."""

import argparse
import re
from pathlib import Path

import numpy as np

from cdfci_hpc.arrays import Floats
from cdfci_hpc.commands.inspect import with_checkpoint
from cdfci_hpc.errors import CalculationError, InputError
from cdfci_hpc.hamiltonian.axial import in_real_orbitals
from cdfci_hpc.hamiltonian.model import BaseHamiltonian
from cdfci_hpc.job.settings import Resources
from cdfci_hpc.report import words
from cdfci_hpc.runtime.runtime import runtime_for
from cdfci_hpc.solver.properties.analysis import Analysis, analysed
from cdfci_hpc.solver.properties.between import PlainStates, natural_transitions
from cdfci_hpc.solver.properties.determinants import Determinants, Stored
from cdfci_hpc.store import checkpoint
from cdfci_hpc.store.export import write_text
from cdfci_hpc.store.files import is_there, replacing, write_json
from cdfci_hpc.store.loading import state_in

_TEXT, _TREXIO = (".txt", ".dat"), (".h5", ".hdf5", ".trexio")
_LISTED = 12


def _state(arguments: argparse.Namespace) -> tuple[BaseHamiltonian, Stored, list[float]]:
    """With the energies of all states."""

    def read(stored: checkpoint.Checkpoint) -> tuple[BaseHamiltonian, Stored, list[float]]:
        saved = stored.calculation
        if not 1 <= arguments.state <= len(places := saved.metadata["states"]):
            raise InputError(
                f"{arguments.folder}: --state: there are the states 1 to {len(places)}"
            )
        energies = [
            saved.parts[f"sectors/{n}"].metadata["energies"][column] for n, column in places
        ]
        return stored.hamiltonian, state_in(stored, arguments.state - 1), energies

    return with_checkpoint(arguments.folder, read)


def _why_no_basis(h: BaseHamiltonian) -> str | None:
    """For a molecule whose export must hold its integrals instead."""
    if h.orbitals is None or h.orbitals.dipole is None:
        return None
    if not h.orbitals.molecule:
        return "which release 0.1.0 did not store"
    from cdfci_hpc.hamiltonian.basis.described import has_same_integrals

    if has_same_integrals(in_real_orbitals(h)):
        return None
    return "since TREXIO cannot hold all of this Hamiltonian, such as a GTH pseudopotential or X2C"


def _write_trexio(
    path: Path, h: BaseHamiltonian, determinants: Determinants, energies: list[float], number: int
) -> list[str]:
    """Returns what the file lacks."""
    from pyscf import lib

    from cdfci_hpc.store.trexio_file import Export, factorised, write_trexio

    cause = _why_no_basis(h)
    with_molecule = cause is None and bool(h.orbitals and h.orbitals.molecule)
    vectors = factorised(h, with_molecule)
    export = Export(
        h, determinants, energies[number], number, len(energies), with_molecule, vectors
    )
    with lib.with_omp_threads(1):  # the file is written by a fork, which has no other threads
        write_trexio(path, export)
    lacks = [f"has the integrals and no basis, {cause}"] * bool(cause)
    unfactorised = "has no Cholesky vectors, which need a repulsion between real orbitals"
    return lacks + [unfactorised] * (vectors is None)


def export(arguments: argparse.Namespace) -> int:
    path, suffix = arguments.file, arguments.file.suffix.lower()
    if suffix not in _TEXT + _TREXIO:
        raise InputError(
            f"{path}: end it in {' or '.join(_TEXT)} for text, or {', '.join(_TREXIO)} for TREXIO"
        )
    if is_there(path):
        raise InputError(f"{path}: exists already, and is left as it is")
    if not path.parent.is_dir():
        raise InputError(f"{path}: there is no folder {path.parent}")
    (h, state, energies), number, lacks = _state(arguments), arguments.state - 1, list[str]()
    if not len(determinants := state.determinants(arguments.above)):
        raise InputError(f"{arguments.folder}: --above: no coefficient is above {arguments.above}")
    try:
        with replacing(path) as scratch:
            if suffix in _TEXT:
                write_text(scratch, determinants, energies[number])
            else:
                lacks = _write_trexio(scratch, h, determinants, energies, number)
    except OSError as error:
        raise CalculationError(f"{path}: {error.strerror}") from None
    for text in lacks:
        words.warn(f"{path}: {text}")
    weight = determinants.coefficients @ determinants.coefficients
    words.say(f"{path}: {len(determinants):,} determinants, with {weight:.8f} of the weight")
    return 0


def _group(text: str, norb: int) -> list[int]:
    """Such as 1-5,8, counted from 1."""
    ranges = [re.fullmatch(r"\s*(\d{1,4})(?:-(\d{1,4}))?\s*", part) for part in text.split(",")]
    bounds = [(int(found[1]), int(found[2] or found[1])) for found in ranges if found]
    if len(bounds) < len(ranges) or not all(1 <= first <= last <= norb for first, last in bounds):
        raise InputError(f"--group {text[:40]!r}: expected orbitals from 1 to {norb}, as in 1-2,4")
    return [p for first, last in bounds for p in range(first - 1, last)]


def _summary(found: Analysis, names: list[str]) -> str:
    lines = ["Orbital  occupation    spin  entropy"]
    for p in np.sort(np.argsort(-found.entropies)[:_LISTED]).tolist():
        spin = round(found.spin_populations[p], 4) + 0.0
        lines.append(
            f"{p + 1:7}  {found.occupations[p]:10.4f} {spin:7.4f}  {found.entropies[p]:7.4f}"
        )
    for a, b in zip(*np.triu_indices(len(names)), strict=True):
        lines.append(f"<S({names[a]}) . S({names[b]})> = {found.spin_correlation[a, b]:.4f}")
    return "\n".join(lines)


def _write_molden(path: Path, state: Stored, orbitals: Floats, occupations: Floats) -> None:
    from pyscf.tools import molden

    from cdfci_hpc.hamiltonian.basis.described import rebuilt

    assert state.orbitals is not None and state.orbitals.molecule is not None
    mol = rebuilt(state.orbitals.molecule)
    if max(map(mol.bas_angular, range(mol.nbas))) > 4:
        words.warn(f"{path}: Molden has no functions beyond g, which are left out")
    with replacing(path) as scratch:
        molden.from_mo(mol, str(scratch), orbitals, ene=-occupations, occ=occupations)


def _transition_orbitals(folder: Path, state: Stored) -> tuple[Floats, Floats]:
    """From the lowest state: each hole with minus its weight, and then its particle."""
    assert state.orbitals is not None
    plain = PlainStates(runtime_for(Resources()))
    lowest = plain.add(with_checkpoint(folder, lambda stored: state_in(stored, 0)))
    weights, *pairs = natural_transitions(plain.between(plain.add(state), lowest))
    orbitals = state.orbitals.coefficients[0] @ np.stack(pairs, axis=2).reshape(len(weights), -1)
    return orbitals, np.outer(weights, [-1, 1]).ravel()


def analyze(arguments: argparse.Namespace) -> int:
    from cdfci_hpc.report.entanglement import entanglement_figure
    from cdfci_hpc.report.plots import save

    (h, state, energies), folder, number = _state(arguments), arguments.folder, arguments.state
    energy = energies[number - 1]
    groups = [_group(text, h.norb) for text in arguments.group]
    found, tag = analysed(state, groups or None, arguments.above), f"_{number}" * (number > 1)
    data = {k: v.tolist() if isinstance(v, np.ndarray) else v for k, v in vars(found).items()}
    data["groups"] = [[p + 1 for p in group] for group in found.groups]
    del data["natural_orbitals"]
    write_json(
        table := folder / f"analysis{tag}.json", {"energy": energy, "above": arguments.above} | data
    )
    paths = [table, *save(entanglement_figure(found), folder / f"entanglement{tag}")]
    if h.orbitals and h.orbitals.molecule:
        _write_molden(
            molden := folder / f"natural_orbitals{tag}.molden",
            state,
            found.natural_orbitals,
            found.natural_occupations,
        )
        paths.append(molden)
        if number > 1 and h.restricted:
            paths.append(molden := folder / f"transition_orbitals{tag}.molden")
            _write_molden(molden, state, *_transition_orbitals(folder, state))
    else:
        words.warn(f"{folder}: no Molden file, since the checkpoint has no basis")
    words.say("\n".join([_summary(found, arguments.group), *map(str, paths)]))
    return 0
