"""A room imports only from those below it, and rooms of one rank never from each other."""

import ast
from graphlib import TopologicalSorter

from tests.reference import ROOT

TOP = {
    "index",
    "building",
    "contents",
    "pairs",
    "analysis",
    "comparison",
    "evaluation",
    "duplicates",
    "matches",
    "matrix",
    "plot",
    "registration",
    "__init__",
}
ROOMS = [
    "errors",
    "base",
    "kernels",
    "hashing",
    "readers store distance transport",
    "search",
    "poses",
    "collection",
    "indexing",
]
ROOMS += ["cluster copies", " ".join(TOP), "cli", "__main__"]
RANKS = {room: rank for rank, rooms in enumerate(ROOMS) for room in rooms.split()}


def imports():
    for file in (ROOT / "cloudindex").rglob("*.py"):
        part = file.relative_to(ROOT / "cloudindex").parts[0].removesuffix(".py")
        for node in ast.walk(ast.parse(file.read_text())):
            if isinstance(node, ast.Import | ast.ImportFrom):
                assert not getattr(node, "level", 0), "the kernel cache follows absolute imports only"
                for alias in node.names:
                    yield part, f"{getattr(node, 'module', '')}.{alias.name}".strip(".").split(".")


def test_imports_run_downward():
    inner = {(part, [*name, "__init__"][1]) for part, name in imports() if name[0] == "cloudindex"}
    assert len(inner) > 50
    for part, other in inner:
        assert part == other or RANKS[other] < RANKS[part] or {part, other} <= TOP, (part, other)


def test_only_public_modules_are_at_the_top():
    assert {file.stem for file in (ROOT / "cloudindex").glob("*.py")} == {*TOP, "errors", "__main__"}


def test_references_stay_out_of_the_package():
    assert not {"faiss", "ot", "scipy", "pickle"} & {name[0] for _, name in imports()}


def test_no_module_imports_itself_through_others():
    package, graph = ROOT / "cloudindex", {}
    modules = {".".join(file.relative_to(ROOT).with_suffix("").parts): file for file in package.rglob("*.py")}
    for module, file in modules.items():
        nodes = [node for node in ast.walk(ast.parse(file.read_text())) if isinstance(node, ast.ImportFrom)]
        named = {node.module for node in nodes} | {f"{node.module}.{one.name}" for node in nodes for one in node.names}
        graph[module] = named & modules.keys()
    order = list(TopologicalSorter(graph).static_order())  # It raises on a cycle.
    assert (
        order.index("cloudindex.kernels.jit")
        < order.index("cloudindex.cluster.runner")
        < order.index("cloudindex.index")
    )


def test_tools_may_use_benchmarks_but_not_the_other_way_round():
    def imported(folder):
        nodes = [node for file in (ROOT / folder).glob("*.py") for node in ast.walk(ast.parse(file.read_text()))]
        return {node.module.partition(".")[0] for node in nodes if isinstance(node, ast.ImportFrom)}

    assert "benchmarks" in imported("tools") and not {"tools", "tests"} & imported("benchmarks")
