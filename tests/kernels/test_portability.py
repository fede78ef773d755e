import subprocess
import sys

from tests.reference import ROOT, environment

# Numba finds no place for a cache, as in a read-only install with no home.
HOMELESS = """
from numba.core import caching
caching.CacheImpl._locator_classes = []
import cloudindex
print(cloudindex.read_cloud("cloud.xyz").tolist())
"""


def run(*arguments, cwd=ROOT, **variables):
    done = subprocess.run(
        [sys.executable, *arguments], env=environment(**variables), cwd=cwd, capture_output=True, text=True
    )
    assert done.returncode == 0, done.stdout + done.stderr
    return done


def test_a_cpu_without_vector_extensions():
    tests = ["distance/test_exact.py::test_a_deep_tree", "test_index.py::test_search_and_look_up"]
    tests += [
        "distance/test_exact.py::test_agrees_with_faiss[l1-50]",
        "distance/test_exact.py::test_products_do_not_cancel",
    ]
    done = run(
        "-m", "pytest", "-q", "-p", "no:cacheprovider", *(f"tests/{test}" for test in tests), NUMBA_CPU_NAME="generic"
    )
    assert "4 passed" in done.stdout


def test_no_writable_cache(tmp_path):
    (tmp_path / "cloud.xyz").write_text("1 2 3")
    done = run("-c", HOMELESS, cwd=tmp_path)
    assert done.stdout.strip() == "[[1.0, 2.0, 3.0]]"
    assert done.stderr.count("compiling") == 1


def test_importing_and_help_load_nothing_heavy():
    done = run("-X", "importtime", "-m", "cloudindex", "--help")
    assert "duplicates" in done.stdout
    assert not {"numba", "zarr", "matplotlib", "distributed"} & {
        line.split("|")[-1].strip() for line in done.stderr.splitlines()
    }


# With this threshold the C library unmaps an array as soon as it is freed, so a pointer into it crashes.
def test_kernels_keep_their_working_arrays_alive():
    code = "import numpy, cloudindex; a = numpy.eye(1024)[:9]; cloudindex.nearest_points(a, a); "
    code += "cloudindex.register(a[:, :3], a[:, :3])"
    assert "alive" in run("-c", code + "; print('alive')", MALLOC_MMAP_THRESHOLD_="1024", MALLOC_TOP_PAD_="0").stdout
