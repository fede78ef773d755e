"""The public interface, written out. Programs rely on all of it, so a change may only add to it."""

import re
import subprocess
import sys

import pytest
from typer.main import get_command

import cloudindex
from cloudindex.cli.main import application
from tests.reference import ROOT, environment, signature

PAIR = "metric='l1', direction='both', reduction='mean'"
POSE = "up='z', scale=False, mirror=False"
SEARCH = (
    "exact=False, candidates=None, samples=None, rerank=None, direction='both', reduction='mean', "
    f"among=None, exclude=None, seed=0, align=None, {POSE}"
)
CUT = "max_distance=None"
SETS = "normalize='none', mesh_points=8192, columns=None, threads=None, progress=None"
FILTERS = "columns=None, include=None, exclude=None, strict=False"
FUNCTIONS = {
    "build": f"source, path, *, metric='l1', normalize='none', mesh_points=8192, {FILTERS}, overwrite=False, seed=0, "
    "threads=None, executor=None, progress=None, organised=False, drop_zeros=False",
    "open": "path, *, threads=None, executor=None",
    "evaluate": f"index, queries=None, k=10, *, count=None, {SEARCH}, progress=None, labels=None, {CUT}, answers=None",
    "sweep": "index, queries=None, k=10, *, settings=None, count=None, direction='both', reduction='mean', "
    f"among=None, exclude=None, seed=0, align=None, {POSE}, progress=None, labels=None, {CUT}",
    "chamfer": f"a, b, *, {PAIR}, weights=None, {CUT}",
    "estimate_chamfer": f"a, b, *, samples=None, eps=None, sampling='importance', seed=0, {PAIR}, weights=None, "
    "hashing=None, repetitions=1, window=1",
    "nearest_points": "a, b, *, metric='l1', eps=0.0",
    "pairwise": f"clouds, others=None, *, {PAIR}, {SETS}",
    "generation_metrics": f"generated, reference, *, metric=None, {SETS}, distance='chamfer'",
    "emd": "a, b, *, metric='l2', eps=0.01",
    "register": f"fixed, moving, *, align='rigid', {POSE}, {PAIR}, seed=0, {CUT}, initial=None",
    "compare": f"predicted, truth, *, threshold=None, metric='l2', align=None, {POSE}, mesh_points=8192, "
    "columns=None, seed=0, threads=None, progress=None, drop_zeros=False, include=None, exclude=None, "
    "normalize='none', to_surface=False",
    "read_cloud": "path, *, mesh_points=8192, columns=None, seed=0, organised=False, drop_zeros=False",
    "plot_matches": "index, query, matches, path=None, *, up='z'",
}
METHODS = {
    "search": f"self, query, k=10, *, {SEARCH}, {CUT}, radius=None",
    "search_many": f"self, queries, k=10, *, {SEARCH}, {CUT}, radius=None, progress=None",
    "neighbours": f"self, ids=None, k=10, *, {SEARCH}, {CUT}, radius=None, progress=None",
    "take": "self, ids, points=None, *, seed=0",
    "identify": "self, scan, k=5, *, align='rigid', up='z', tolerance=None, among=None, exclude=None, seed=0",
    "add": f"self, source, *, replace=False, mesh_points=None, {FILTERS}, progress=None, "
    "organised=None, drop_zeros=None",
    "sync": "self, source=None, *, dry_run=False, strict=False, progress=None",
    "path_of": "self, id",
    "remove": "self, ids",
    "compact": "self",
    "verify": "self",
    "duplicates": f"self, threshold=None, other=None, *, align=None, {POSE}, keep=None",
}
CLASSES = {
    "Index": " ".join(["ids skipped metric normalize dimension", *METHODS]),
    "Matches": "ids distances transforms overlaps",
    "Results": "queries ids distances positions columns",
    "Changes": "added replaced removed",
    "Match": "id distance transform overlap",
    "Duplicates": "groups redundant report",
    "Pair": "a b distance transform verdict deviation",
    "Registration": "transform distance overlap",
    "GenerationMetrics": "mmd coverage one_nna jsd",
    "Estimate": "value stderr samples",
    "Report": "k queries recall candidate_recall recall_at candidate_recall_at p50_ms p99_ms reference "
    "measured_share nearest_neighbour first_tier precision_at mean_ap by_class unlabelled settings to_dict",
    "Comparison": "chamfer hausdorff hausdorff95 precision recall f_score transform pairs by_class only_predicted "
    "only_truth accuracy completeness",
}
ALIGNING = "align up scale mirror"
SEARCHING = (
    f"{ALIGNING} k exact candidates samples rerank direction reduction among exclude plot seed threads scheduler"
)
TAKING = "mesh-points columns include exclude organised organized drop-zeros strict threads scheduler"
COMMANDS = {
    "demo": "clouds plot save",
    "build": f"{TAKING} metric normalize overwrite dry-run seed",
    "add": f"{TAKING} replace",
    "search": f"{SEARCHING} columns max-distance id csv all radius paths",
    "identify": "k align up tolerance among exclude columns plot seed threads",
    "eval": f"{SEARCHING} count labels max-distance sweep answers",
    "info": "",
    "sync": "dry-run strict threads scheduler",
    "remove": "",
    "compact": "threads",
    "verify": "threads",
    "duplicates": f"{ALIGNING} threshold keep report csv threads scheduler",
    "distance": f"{ALIGNING} metric direction reduction normalize samples eps mesh-points columns seed max-distance "
    "emd",
    "compare": f"{ALIGNING} threshold metric mesh-points columns seed threads csv drop-zeros include exclude normalize "
    "to-surface",
    "metrics": "metric normalize mesh-points columns threads emd",
}


def test_calls():
    assert sorted(cloudindex.__all__) == sorted([*FUNCTIONS, *CLASSES, "CloudIndexError"])
    assert {name: signature(getattr(cloudindex, name)) for name in FUNCTIONS} == FUNCTIONS
    assert {name: signature(getattr(cloudindex.Index, name)) for name in METHODS} == METHODS


@pytest.mark.parametrize("name", CLASSES)
def test_attributes(name):
    kind = getattr(cloudindex, name)
    offered = {*dir(kind), *getattr(kind, "__dataclass_fields__", ())} - {
        *dir(kind.__mro__[-2] if issubclass(kind, list | tuple) else object)
    }
    assert {attribute for attribute in offered if attribute[0] != "_"} == set(CLASSES[name].split())


def test_flags():
    offered = {
        name: {flag[2:] for option in command.params for flag in option.opts if flag.startswith("--")}
        for name, command in get_command(application([])).commands.items()
    }
    assert offered == {name: {*flags.split(), "json"} for name, flags in COMMANDS.items()}


def test_every_public_name_is_documented():
    manual = (ROOT / "docs/interface.md").read_text()
    for name in cloudindex.__all__:
        assert getattr(cloudindex, name).__doc__ and f"`{name}" in manual, name


@pytest.mark.parametrize("code", ["import cloudindex; cloudindex.open", "import cloudindex.__main__"])
def test_windows_is_pointed_to_wsl(code):
    without_fcntl = "import subprocess, sys; sys.modules['fcntl'] = None; "
    command = [sys.executable, "-c", without_fcntl + code, "info", "index"]
    last = subprocess.run(command, env=environment(), capture_output=True, text=True).stderr.splitlines()[-1]
    assert "Error: cloudindex does not run on Windows" in last and "WSL" in last


@pytest.mark.parametrize("code", ["import cloudindex; cloudindex.open", "import cloudindex.__main__"])
def test_running_without_the_compiler_is_refused(code):
    variables = environment() | {"NUMBA_DISABLE_JIT": "1"}
    done = subprocess.run([sys.executable, "-c", code, "info", "index"], env=variables, capture_output=True, text=True)
    assert "cannot run with NUMBA_DISABLE_JIT" in done.stderr.splitlines()[-1]


def test_nothing_says_to_install_by_our_name():
    files = [*ROOT.glob("*.md"), *ROOT.glob("docs/*.md"), *ROOT.glob("cloudindex/**/*.py")]
    assert not [file for file in files if re.search(r"pip install\W*cloudindex", file.read_text())]
