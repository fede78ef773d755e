import json

import numpy as np
import pytest
import zarr

import cloudindex
from cloudindex.index import snapshot_of
from cloudindex.store import writer
from tests.reference import assert_top, blobs, unpack_fixture, unpack_format


@pytest.mark.parametrize("name", ["l1-3d", "l2-2d", "sqeuclidean-6d"])
@pytest.mark.parametrize("version", [1, 2])
def test_each_format_gives_its_recorded_answers(version, name, tmp_path):
    unpack_format(tmp_path, version)
    recorded, index = json.loads((tmp_path / f"{name}.json").read_text()), cloudindex.open(tmp_path / f"{name}.zarr")
    index.verify()
    assert sorted(index.ids) == recorded["ids"]
    for step in ("as stored", "compacted"):
        for case in recorded["searches"]:
            for exact in (False, True):
                matches = index.search(case["query"], len(case["ids"]), exact=exact)
                assert matches.ids == case["ids"], step
                np.testing.assert_allclose(matches.distances, case["distances"], rtol=1e-5)
        index.compact()


def test_a_released_ledger_still_leads_to_its_files(tmp_path):
    source = unpack_fixture(tmp_path, "ledger") / "clouds"
    index = cloudindex.open(tmp_path / "index.zarr")
    index.verify()
    files = {"chair": source / "chair.npy", "car": tmp_path / "more.zip", "given": None}
    files |= dict.fromkeys(["stack/0", "stack/1"], source / "stack.npy")
    assert {name: index.path_of(name) for name in index} == files and list(index.skipped) == ["broken.ply"]
    assert [row["names"] for row in snapshot_of(index).manifest.left_out] == [["chair_normals.npy"]]
    chair, (lamp, mug) = np.load(source / "chair.npy"), np.load(source / "stack.npy")
    clouds = {"chair": chair, "car": np.load(files["car"])["car"], "stack/0": lamp, "stack/1": mug, "given": mug + 1}
    assert_top(index.search(chair, 5), clouds, chair, 5)
    assert vars(index.sync()) == {"added": ["table"], "replaced": [], "removed": []}
    np.save(source / "chair.npy", chair + 1)
    (source / "table.npy").unlink()
    assert vars(index.sync()) == {"added": [], "replaced": ["chair"], "removed": ["table"]}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("dimension", [3, 6])
def test_zarr_reads_every_array_as_we_map_it(dimension, path, monkeypatch):
    monkeypatch.setattr(writer, "CHUNK_BYTES", 5000)
    index = cloudindex.build(blobs("abc", points=2100, dimension=dimension), path)
    (segment,) = snapshot_of(index).segments
    arrays = {
        name: node for name, node in zarr.open_group(path, mode="r").members(None) if isinstance(node, zarr.Array)
    }
    assert len(arrays) > 10 and arrays[f"{segment.name}/points"].nchunks > 10
    for name, array in arrays.items():
        np.testing.assert_array_equal(array[:], segment.array(name.partition("/")[2]))
