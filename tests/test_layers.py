"""The shape of the code. Imports point only backwards along these lists."""

import ast
import collections
import graphlib
import inspect

from support.molecules import ROOT

from cdfci_hpc.solver import tuning

SOLVER = (
    "tuning problem ci error_estimate pt2 driver properties greedy orbitals mean_field cross_check "
    "moments nevpt2 spin_orbit subspace active_space forecasting advice calculation cautions "
    "conclusion"
)
LAYERS = [
    *("errors", "units", "figures", "arrays", "machine", "kernel", "job", "hamiltonian", "runtime"),
    *(f"solver.{name}" for name in SOLVER.split()),
    *("store", "report", "commands", "api", "sqd", "curve", "__main__"),
]


def nodes(folder):
    for path in (ROOT / folder).rglob("*.py"):
        yield from ast.walk(ast.parse(path.read_text()))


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


def test_no_two_classes_share_a_name():
    names = collections.Counter(n.name for n in nodes("cdfci_hpc") if isinstance(n, ast.ClassDef))
    assert [name for name, count in names.items() if count > 1] == []


def test_every_tunable_is_used():
    used = {ast.unparse(node) for node in nodes("cdfci_hpc") if isinstance(node, ast.Attribute)}
    groups = inspect.getmembers(tuning, inspect.isclass)
    tunables = {f"{name}.{key}" for name, group in groups for key in vars(group) if key.isupper()}
    assert tunables and tunables - used == set()
