"""The docstrings, the signatures and the manual's reference say the same, and the examples run."""

import doctest
import inspect
import re
import tempfile
import typing

import pytest

import cloudindex
from cloudindex.base.cached import cached_property
from tests.reference import ROOT, signature


def members(kind):
    return {
        name: value for base in kind.__mro__ if "cloudindex" in base.__module__ for name, value in vars(base).items()
    }


PUBLIC = {name: getattr(cloudindex, name) for name in cloudindex.__all__}
CLASSES = {name: kind for name, kind in PUBLIC.items() if inspect.isclass(kind) and name != "CloudIndexError"}
CALLS = {name: call for name, call in PUBLIC.items() if inspect.isfunction(call)} | {
    name: call
    for kind in CLASSES.values()
    for name, call in members(kind).items()
    if inspect.isfunction(call) and name[0] != "_"
}
MANUAL = (ROOT / "docs/interface.md").read_text()


def sections(thing):
    parts = re.split(r"^(\w+)\n-+\n", inspect.getdoc(thing), flags=re.MULTILINE)
    return dict(zip(parts[1::2], parts[2::2], strict=True))


def entries(section):
    """The stated type of each name."""
    heads = [line.partition(" : ") for line in section.splitlines() if line[:1].strip()]
    return {name: kind for names, _, kind in heads for name in names.split(", ")}


@pytest.mark.parametrize("name", CALLS)
def test_a_call_is_described_in_full(name):
    call = CALLS[name]
    parts, hints = sections(call), typing.get_type_hints(call)
    described = entries(parts.get("Parameters", ""))
    assert list(described) == [argument for argument in inspect.signature(call).parameters if argument != "self"]
    assert ("Returns" in parts) == (hints["return"] is not type(None))
    assert "Raises" in parts or name in ("to_dict", "columns")
    assert typing.Any not in hints.values()
    for argument, kind in described.items():
        if kind.startswith("{"):
            assert set(re.findall(r'"(\w+)"', kind)) == set(re.findall(r"'(\w+)'", str(hints[argument]))), argument
    assert f"`{name}({signature(call).removeprefix('self').lstrip(', ')})`".replace("'", '"') in MANUAL


@pytest.mark.parametrize("name", CLASSES)
def test_a_result_names_its_attributes(name):
    kind = CLASSES[name]
    properties = [key for key, value in members(kind).items() if isinstance(value, property | cached_property)]
    offered = {key for key in [*typing.get_type_hints(kind), *properties] if key[0] != "_"}
    assert set(entries(sections(kind)["Attributes"])) == offered
    assert not [key for key in offered if f"`{key}`" not in MANUAL]


@pytest.mark.parametrize("name", [*CALLS, "Index"])
def test_the_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.setattr(tempfile, "tempdir", str(tmp_path))
    example = doctest.DocTestParser().get_doctest(sections((CALLS | CLASSES)[name])["Examples"], {}, name, None, 0)
    failed, attempted = doctest.DocTestRunner().run(example)
    assert attempted and not failed
