"""Each test runs a copy of the package, with a cache of its own, in new processes."""

import importlib
import os
import shutil
import subprocess
import sys

import pytest
from numba.extending import is_jitted

from cloudindex.kernels.compiler import KernelCompiler
from tests.reference import ROOT

# The kernel reaches the constant through a helper in another folder.
SOURCES = {
    "hashing/constant.py": "FACTOR = 2\n",
    "hashing/scaled.py": """
from cloudindex.hashing import constant
from cloudindex.kernels.jit import inline

@inline
def scaled(value):
    return value * constant.FACTOR
""",
    "distance/probe.py": """
from cloudindex.hashing.scaled import (
    scaled,
)
from cloudindex.kernels.jit import kernel

@kernel
def probe(value):
    return scaled(value)
""",
}
PROBE = "from cloudindex.distance.probe import probe; print(probe(32))"
FULL_DISK = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (0, 0)); "
FORK = """
import os, signal, threading, time
from numba.core import event
from cloudindex.distance.probe import probe

compiling = threading.Event()

class Slow(event.Listener):
    def on_start(self, started):
        if not compiling.is_set():
            compiling.set()
            time.sleep(0.5)
    def on_end(self, ended):
        pass

event.register("numba:compile", Slow())
threading.Thread(target=probe, args=(1,)).start()
compiling.wait()
if os.fork() == 0:
    signal.alarm(60)
    print(probe(32.0), flush=True)
    os._exit(0)
os.wait()
"""


class Install:
    def __init__(self, root, variables):
        self.root, self.package = root, root / "cloudindex"
        self.variables = {name: value for name, value in os.environ.items() if name != "NUMBA_CACHE_DIR"} | variables
        shutil.copytree(ROOT / "cloudindex", self.package, ignore=shutil.ignore_patterns("__pycache__"))
        for name, source in SOURCES.items():
            (self.package / name).write_text(source)

    def run(self, code=PROBE):
        """What was printed, and whether it took a compile."""
        command = [sys.executable, "-B", "-c", code]
        done = subprocess.run(command, cwd=self.root, env=self.variables, capture_output=True, text=True)
        assert done.returncode == 0, done.stderr
        return done.stdout.strip(), "compiling" in done.stderr

    def entries(self):
        return sorted(self.root.rglob("*.nb[ic]"))


@pytest.fixture
def install(tmp_path):
    return Install(tmp_path, {})


@pytest.mark.parametrize("elsewhere", [False, True])
def test_a_changed_helper_takes_effect_and_stale_entries_go(elsewhere, tmp_path):
    install = Install(tmp_path, {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} if elsewhere else {})
    assert install.run() == ("64", True)
    before = install.entries()
    (install.package / "cli/main.py").write_text("# No kernel depends on this.")
    assert install.run() == ("64", False)
    before[0].with_name("lanes.tile-12.py311.nbi").touch()  # As 0.1.0 named them.
    (install.package / "hashing/constant.py").write_text("FACTOR = 4\n")
    assert install.run() == ("128", True)
    assert len(install.entries()) == 2 and not set(before) & set(install.entries())


def test_a_damaged_cache_costs_one_compile(install):
    install.run()
    data, index = install.entries()
    content = bytearray(data.read_bytes())
    content[len(content) // 3] ^= 1
    for file, damaged in (index, b""), (data, content):
        file.write_bytes(damaged)
        assert [install.run(), install.run()] == [("64", True), ("64", False)]


def test_a_full_disk_is_not_blamed_on_the_file_that_is_read(install):
    (install.root / "a.xyz").write_text("1 2 3")
    code = FULL_DISK + "import cloudindex; print(cloudindex.read_cloud('a.xyz').tolist())"
    assert install.run(code) == ("[[1.0, 2.0, 3.0]]", True)
    assert not list(install.root.rglob("*.nb*"))


def test_a_fork_while_another_thread_compiles(install):
    assert install.run(FORK)[0] == "64.0"


def test_no_kernel_calls_one_whose_source_is_not_cached():
    checked = 0
    for file in (ROOT / "cloudindex").rglob("*.py"):
        if "__" in file.name or "cloudindex.kernels.jit" not in file.read_text():
            continue
        module = importlib.import_module(".".join(file.relative_to(ROOT).with_suffix("").parts))
        for caller in filter(is_jitted, vars(module).values()):
            names = caller.py_func.__globals__
            for called in filter(is_jitted, map(names.get, caller.py_func.__code__.co_names)):
                assert called._compiler.pipeline_class is not KernelCompiler, (caller, called)
                checked += 1
    assert checked > 300


def test_another_process_compiles_ahead(install):
    work = SOURCES["distance/probe.py"] + "\ndef work():\n    probe(1)\n"
    (install.package / "distance/probe.py").write_text(work)
    ahead = "from cloudindex.kernels.ahead import compile_ahead; from cloudindex.distance.probe import probe, work; "
    assert install.run(ahead + "compile_ahead(work, [probe]); print(probe(32))") == ("64", False)
    for entry in install.entries():
        entry.unlink()
    failing = "import sys; sys.executable = '/bin/python-that-is-not-there'; "
    assert install.run(ahead + failing + "compile_ahead(work, [probe]); print(probe(32))") == ("64", True)
