"""A layer imports only from those below it, and the parts never from each other."""

import ast
from graphlib import TopologicalSorter

from tests.reference import ROOT

GROUND = {"kernels", "errors", "cloud", "options", "lazy", "terminal", "extras"}
RANKS = dict.fromkeys(GROUND, 0) | {"hashing": 1, "readers": 2, "store": 2, "distance": 2, "search": 3}
RANKS |= dict.fromkeys(("cli", "plot", "__init__", "__main__"), 5)
JOBS = 4


def imports():
    for file in (ROOT / "cloudindex").rglob("*.py"):
        part = file.relative_to(ROOT / "cloudindex").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                for alias in node.names:
                    yield part, f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def test_imports_run_downward():
    inner = {(part, [*name, "__init__"][1]) for part, name in imports() if name[0] == "cloudindex"}
    assert len(inner) > 50
    for part, other in inner:
        own, theirs = RANKS.get(part, JOBS), RANKS.get(other, JOBS)
        assert part == other or theirs < own or theirs == own != 2, (part, other)


def test_references_stay_out_of_the_package():
    assert not {"faiss", "scipy", "pickle"} & {name[0] for _, name in imports()}


def test_no_module_imports_itself_through_others():
    package, graph = ROOT / "cloudindex", {}
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in package.rglob("*.py")}
    for module, file in modules.items():
        nodes = [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {f"{node.module}.{one.name}" for node in nodes for one in node.names}
        graph[module] = named & modules.keys()
    order = list(TopologicalSorter(graph).static_order())  # It raises on a cycle.
    assert order.index("cloudindex.kernels.jit") < order.index("cloudindex.engine") < order.index("cloudindex.index")
