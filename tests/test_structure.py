"""The source's shape: no modules import each other in a circle, and a class's name is its own."""

import ast
from collections import defaultdict

import networkx as nx

from tests.conftest import ROOT

MODULES = {
    ".".join(path.relative_to(ROOT).with_suffix("").parts).removesuffix(".__init__"): ast.parse(
        path.read_text(encoding="utf-8")
    )
    for path in sorted((ROOT / "ctrlrobust").rglob("*.py"))
}
PUBLIC_TWICE = {"Box", "Budget", "QuadraticCost"}  # released under these names
# A base class whose operators return its subclasses imports them when it is called.
OPERATORS = [
    ("ctrlrobust.counterparts.sets", "ctrlrobust.counterparts.algebra"),
    ("ctrlrobust.counterparts.sets", "ctrlrobust.counterparts.perturbation"),
]


def imported(tree):
    """Yield the modules that a module imports, also inside functions and for type checkers."""
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom) and node.module in MODULES:
            for alias in node.names:
                inner = f"{node.module}.{alias.name}"
                yield inner if inner in MODULES else node.module


def test_no_modules_import_each_other_in_a_circle():
    graph = nx.DiGraph((name, other) for name, tree in MODULES.items() for other in imported(tree))
    graph.remove_edges_from(OPERATORS)
    circles = [sorted(part) for part in nx.strongly_connected_components(graph) if len(part) > 1]
    assert not circles


def test_no_two_classes_share_a_name():
    homes = defaultdict(list)
    for name, tree in MODULES.items():
        for node in tree.body:
            if isinstance(node, ast.ClassDef) and not node.name.startswith("_"):
                homes[node.name].append(name)
    shared = {name: each for name, each in homes.items() if len(each) > 1 + (name in PUBLIC_TWICE)}
    assert not shared
