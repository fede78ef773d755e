"""A layer imports only from those below it, and the parts never from each other."""

import ast

import cloudindex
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


def test_every_public_name_exists_and_is_documented():
    manual = (ROOT / "docs/interface.md").read_text()
    for name in cloudindex.__all__:
        assert getattr(cloudindex, name).__doc__ and f"`{name}" in manual, name
