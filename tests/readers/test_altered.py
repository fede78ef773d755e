"""Cut and altered copies of good files give a cloud or one of our errors, and nothing else.

For a long run, set CLOUDINDEX_ALTERATIONS to the number of copies of each file, and cap the memory with `ulimit -v`.
"""

import contextlib
import os

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.readers.labels.sources import labels_of
from tests.readers.samples import CLOUDS, MESHES, POINTS, zipped
from tests.readers.test_archives import METHODS, TAR
from tests.readers.test_archives import zipped as packed
from tests.readers.test_three_mf import model, package

SPLICES = st.one_of(
    st.binary(max_size=4),
    st.sampled_from([b"-1", b"0", b"9" * 12, b"9" * 30, b"nan", b"1e999", b"\n", b" ", b'"', b",", b"\xff" * 4]),
)
EDITS = st.lists(
    st.tuples(st.integers(0, 4000), st.sampled_from([None, 0, 1, 2, 4, 10_000]), SPLICES), min_size=1, max_size=3
)
FILES = CLOUDS | MESHES | {"scan.pcd.bin": np.tile(POINTS, 2)[:, :5].astype("<f4").tobytes()}
ARCHIVES = {f"{method}.zip": packed(method=method) for method in METHODS} | {"plain.tar": TAR}
COPIES = settings(max_examples=int(os.environ.get("CLOUDINDEX_ALTERATIONS", 60)))

pytestmark = pytest.mark.filterwarnings("ignore:Reading `.npy`")


def altered(content, edits):
    """Each edit puts its bytes in the place of so many, or with None of as many as it brings."""
    for place, cut, splice in edits:
        place %= len(content) + 1
        content = content[:place] + splice + content[place + (len(splice) if cut is None else cut) :]
    return content


def check(use, content, edits):
    """The sound file must give a good result, and the altered one that or our own error."""
    assert use(content)
    with contextlib.suppress(CloudIndexError):
        assert use(altered(content, edits))


def is_cloud(points):
    return points.ndim == 2 and points.size and np.isfinite(points).all()


@pytest.mark.parametrize("name", FILES)
@COPIES
@given(edits=EDITS)
def test_files(name, edits, read):
    check(lambda content: is_cloud(read(name, content, mesh_points=50)), FILES[name], edits)


@COPIES
@given(edits=EDITS)
def test_the_model_inside_a_sound_3mf_package(edits, read):
    check(lambda content: is_cloud(read("a.3mf", package(content), mesh_points=50)), model().encode(), edits)


@COPIES
@given(edits=EDITS)
def test_the_array_inside_a_sound_npz(edits, read):
    check(lambda content: is_cloud(read("a.npz", zipped({"points.npy": content}))), FILES["plain.npy"], edits)


@pytest.mark.parametrize("name", ARCHIVES)
@COPIES
@given(edits=EDITS)
def test_archives(name, edits, tmp_path):
    def gives_distances(content):
        (tmp_path / name).write_bytes(content)
        return np.isfinite(cloudindex.pairwise(tmp_path / name, threads=1)).all()

    check(gives_distances, ARCHIVES[name], edits)


@COPIES
@given(edits=EDITS)
def test_labels(edits, tmp_path):
    def labels_in(content):
        (tmp_path / "labels.csv").write_bytes(content)
        return labels_of(tmp_path / "labels.csv", ["a", "b"])

    sound = b'n,label,id\r\n1,"cup, tall",a\r\n2,rod,b.ply\r\n'
    assert labels_in(sound) == {"a": "cup, tall", "b": "rod"}
    check(lambda content: set(labels_in(content)) <= {"a", "b"}, sound, edits)
