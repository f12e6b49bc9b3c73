"""Imports point only backwards along these lists, and no two modules import each other."""

import ast
import graphlib

from support.molecules import ROOT

LAYERS = [
    *("errors", "arrays", "machine", "kernel", "job", "hamiltonian"),
    *(
        f"solver.{name}"
        for name in (
            "runtime",
            "problem",
            "support",
            "whole",
            "state",
            "sweep",
            "properties",
            "greedy",
        )
    ),
    *(
        f"solver.{name}"
        for name in (
            "orbitals",
            "cross_check",
            "active_space",
            "verify",
            "calculation",
            "cautions",
            "conclusion",
        )
    ),
    *("store", "report", "commands", "api", "curve", "__main__"),
]


def imports():
    paths = [
        p for p in (ROOT / "cdfci_hpc").rglob("*.py") if p.stem not in ("__init__", "_declarations")
    ]
    modules = {".".join(p.relative_to(ROOT / "cdfci_hpc").with_suffix("").parts): p for p in paths}
    for module, path in modules.items():
        named = {
            name.removeprefix("cdfci_hpc.")
            for node in ast.walk(ast.parse(path.read_text()))
            if isinstance(node, ast.ImportFrom)
            for name in (node.module, *(f"{node.module}.{alias.name}" for alias in node.names))
            if name.startswith("cdfci_hpc.")
        }
        yield module, named & set(modules)


def layer(module):
    return next(n for n, name in enumerate(LAYERS) if f"{module}.".startswith(f"{name}."))


def test_imports_point_one_way():
    graph = dict(imports())
    assert [(m, used) for m in graph for used in graph[m] if layer(used) > layer(m)] == []
    assert len(list(graphlib.TopologicalSorter(graph).static_order())) == len(graph)
