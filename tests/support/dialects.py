"""A model as each kind of program would write it."""

import itertools

import numpy as np


def lines(block, orders="8-fold", offsets=(0, 0), stride=1):
    """Two-electron lines. Index i of the left pair is written as stride * i + 1 + offsets[0]."""
    out = []
    for p, q, r, s in zip(*np.nonzero(block), strict=True):
        is_listed = {
            "8-fold": p >= q and r >= s and (p, q) >= (r, s),
            "pairs": p >= q and r >= s,
            "4-fold": (p, q, r, s) == max((p, q, r, s), (r, s, p, q), (q, p, s, r), (s, r, q, p)),
            "all": True,
        }[orders]
        if is_listed:
            shifted = [stride * i + 1 + offsets[n // 2] for n, i in enumerate((p, q, r, s))]
            out.append(f"{block[p, q, r, s]:.17e} {' '.join(map(str, shifted))}")
    return out


def one_body_lines(h, offset=0, stride=1):
    pairs = itertools.combinations_with_replacement(range(len(h)), 2)
    return [
        f"{h[p, q]:.17e} {stride * p + 1 + offset} {stride * q + 1 + offset} 0 0"
        for q, p in pairs
        if h[p, q]
    ]


def header(model, extra="", norb=None):
    alpha, beta = model.nelec
    norb = norb or model.norb
    return f" &FCI NORB={norb},NELEC={alpha + beta},MS2={alpha - beta},\n  {extra}\n &END"


def _file(head, *parts, ecore):
    return "\n".join([head, *itertools.chain(*parts), f"{float(ecore)!r} 0 0 0 0"]) + "\n"


def plain(model, extra="", orders="8-fold"):
    return _file(
        header(model, extra),
        lines(model.eri[0], orders),
        one_body_lines(model.h1e[0]),
        ecore=model.ecore,
    )


def molpro_unrestricted(model):
    aa, ab, bb = model.eri
    blocks = [lines(aa), lines(bb), lines(ab, "pairs"), *map(one_body_lines, model.h1e)]
    return _file(
        header(model, "IUHF=1,"), *([*block, "0.0 0 0 0 0"] for block in blocks), ecore=model.ecore
    )


def _spin_orbitals(model, head, offset, stride):
    aa, ab, bb = model.eri
    two = [
        lines(aa, stride=stride),
        lines(bb, "8-fold", (offset, offset), stride),
        lines(ab.transpose(2, 3, 0, 1), "pairs", (offset, 0), stride),
    ]
    one = [one_body_lines(h, spin * offset, stride) for spin, h in enumerate(model.h1e)]
    return _file(head, *two, *one, ecore=model.ecore)


def psi4_unrestricted(model):
    return _spin_orbitals(model, header(model, "UHF=.TRUE.,", 2 * model.norb), 1, 2)


def qiskit_unrestricted(model):
    return _spin_orbitals(model, header(model), model.norb, 1)


def spin_orbitals(model, flag, is_blocked):
    """NORB counts both spins."""
    offset, stride = (model.norb, 1) if is_blocked else (1, 2)
    return _spin_orbitals(model, header(model, flag, 2 * model.norb), offset, stride)


def core_first(model):
    """As NWChem orders its lines."""
    body = [f"{float(model.ecore)!r} 0 0 0 0", *one_body_lines(model.h1e[0]), *lines(model.eri[0])]
    return "\n".join([header(model), *body]) + "\n"
