"""Archives that are damaged, split, encrypted, too large, or just unusual."""

import bz2
import gzip
import io
import lzma
import random
import struct
import tarfile
import tracemalloc
import zipfile
import zlib

import numpy as np
import pytest

import cloudindex
from cloudindex import CloudIndexError
from cloudindex.readers.archives import zips
from cloudindex.readers.archives.zips import Zip
from cloudindex.readers.base import Malformed, ReadOptions
from cloudindex.readers.folders.walk import walk
from cloudindex.readers.sources import named_clouds
from tests.readers.samples import lay_out, npz

FILES = {f"{name}.xyz": f"{number}.5 2 3\n4 5 6\n".encode() for number, name in enumerate("abc")}
CLOUDS = {name: [[number + 0.5, 2, 3], [4, 5, 6]] for number, name in enumerate("abc")}
METHODS = [zipfile.ZIP_STORED, zipfile.ZIP_DEFLATED, zipfile.ZIP_BZIP2, zipfile.ZIP_LZMA]
CENTRAL = b"PK\1\2"
END = b"PK\5\6"


def zipped(files=FILES, method=zipfile.ZIP_STORED, extra=b""):
    with zipfile.ZipFile(buffer := io.BytesIO(), "w") as archive:
        for name, content in files.items():
            info = zipfile.ZipInfo(name)
            info.extra = extra
            archive.writestr(info, content, method)
    return buffer.getvalue()


def member(name, content=b"", **fields):
    info = tarfile.TarInfo(name)
    info.size = len(content)
    for key, value in fields.items():
        setattr(info, key, value)
    return info.tobuf() + content + bytes(-len(content) % 512)


def link(name, target, kind=tarfile.LNKTYPE):
    return member(name, type=kind, linkname=target)


def patched(content, place, new):
    return content[:place] + new + content[place + len(new) :]


def patched_after(content, mark, distance, new):
    return patched(content, content.index(mark) + distance, new)


MEMBERS = b"".join(member(name, content) for name, content in FILES.items())
MARKER = bytes(1024)
TAR = MEMBERS + MARKER
ZIP = zipped()


@pytest.fixture
def clouds(tmp_path):
    def clouds(name, content):
        (tmp_path / name).unlink(missing_ok=True)
        (tmp_path / name).write_bytes(content)
        return {key: points.tolist() for key, points in named_clouds(tmp_path / name, "source", ReadOptions())}

    return clouds


SOUND = {
    **{f"method{method}.zip": zipped(method=method) for method in METHODS},
    "after_a_program.zip": b"#!/bin/sh\n" + ZIP,
    "comment.zip": ZIP[:-2] + b"\2\0hi",
    "members.tar.gz": gzip.compress(TAR[:700]) + gzip.compress(TAR[700:]),
    "streams.tar.bz2": bz2.compress(TAR[:700]) + bz2.compress(TAR[700:]),
    "streams.tar.xz": lzma.compress(TAR[:700]) + lzma.compress(TAR[700:]),
    "signed.tgz": gzip.compress(TAR) + b"signature",
    "in_fact_plain.tgz": TAR,
}


@pytest.mark.parametrize("name", SOUND)
def test_sound_archives(name, clouds):
    assert clouds(name, SOUND[name]) == CLOUDS


def test_zip64(clouds, monkeypatch):
    monkeypatch.setattr(zipfile, "ZIP64_LIMIT", 4)
    content = zipped(method=zipfile.ZIP_DEFLATED)
    assert b"PK\6\6" in content
    assert clouds("a.zip", content) == CLOUDS


FAULTY = {
    "altered.tar.gz": (gzip.compress(TAR, 0).replace(b"1.5 2", b"9.5 2"), "checksum"),
    "altered_header.tar.gz": (gzip.compress(TAR, 0).replace(b"b.xyz", b"d.xyz"), "CRC"),
    "altered.tar.bz2": (patched(bz2.compress(TAR), 10, b"\0\0"), "checksum"),
    "altered.tar.xz": (patched(lzma.compress(TAR), -30, b"\1\2"), "checksum"),
    "no_checksum.tar.gz": (gzip.compress(TAR)[:-8], "cut short"),
    "cut.tar.bz2": (bz2.compress(TAR)[:-3], "cut short"),
    "cut.tar.xz": (lzma.compress(TAR)[:-3], "cut short"),
    "header.tar": (patched(TAR, 1024, b"x"), "damaged: the header at byte 1,024"),
    "first_header.tar": (patched(TAR, 0, b"x"), "first header is damaged"),
    "blank_header.tar": (patched(TAR, 1024, bytes(512)), "header is missing"),
    "lost_header.tar": (TAR[:1024] + TAR[1536:], "damaged: the header"),
    "joined.tar": (TAR + TAR, "joined"),
    "cut_in_header.tar": (TAR[:1100], "cut short"),
    "cut_in_data.tar": (TAR[:1540], "cut short"),
    "cut_after_long_name.tar": (MEMBERS + member("x" * 200)[:1024], "cut short"),
    "negative.tar": (MEMBERS + member("d.xyz", pax_headers={"size": "-1536"}) + MARKER, "damaged"),
    "volume.tar": (member("a.xyz", b"1", type=b"M") + MARKER, "split"),
    "empty.tar": (b"", "cut short"),
    "cut.zip": (ZIP[:-30], "cut short"),
    "cut_after_inner_zip.zip": (zipped({"a.npz": npz(points=np.eye(3))})[:-30], "cut short"),
    "no_start.zip": (ZIP[10:], "missing"),
    "directory.zip": (patched_after(ZIP, CENTRAL, 2, b"x"), "damaged: a header of its directory"),
    "hidden_entry.zip": (patched_after(ZIP, CENTRAL, 32, b"\x33"), "has 2 headers, and should have 3"),
    "last_part.zip": (patched_after(ZIP, END, 4, b"\2"), "split zip.*zip -s 0"),
    "first_part.zip": (b"PK\7\x08" + ZIP[:60], "split zip"),
    "part.z01": (ZIP[:60], "split"),
    "part.zip.001": (ZIP[:60], "split"),
    "part.tar.gz.aa": (b"", "split"),
    "page.zip": (b"<html>", "not a zip"),
}


@pytest.mark.parametrize("name", FAULTY)
def test_a_faulty_archive_is_named_and_nothing_is_committed(name, tmp_path, path):
    content, message = FAULTY[name]
    with pytest.raises(CloudIndexError, match=f"{name} cannot be read: .*{message}"):
        cloudindex.build(lay_out(tmp_path, {name: content}) / name, path)
    with pytest.raises(CloudIndexError):
        cloudindex.open(path)


FAULTY_ENTRIES = {
    "checksum": ZIP.replace(b"0.5 2", b"9.5 2"),
    "header of 'a.xyz' is missing": patched(ZIP, 2, b"x"),
    "header of 'a.xyq'": patched_after(ZIP, CENTRAL, 46, b"a.xyq"),
    "encrypted.*password": patched_after(ZIP, CENTRAL, 8, b"\1"),
    "Deflate64": patched_after(ZIP, CENTRAL, 10, b"\x09"),
    "header declares 99": patched_after(ZIP, CENTRAL, 24, b"\x63"),
}


@pytest.mark.parametrize("message", FAULTY_ENTRIES)
def test_a_faulty_entry_of_a_zip_is_a_broken_file(message, tmp_path, path):
    source = lay_out(tmp_path, {"a.zip": FAULTY_ENTRIES[message]}) / "a.zip"
    with pytest.raises(CloudIndexError, match=message):
        cloudindex.build(source, path, strict=True)
    index = cloudindex.build(source, path)
    assert index.ids == ["b", "c"]
    assert len(index.skipped) == 1


def test_a_tar_cut_between_members_keeps_them_and_says_so(tmp_path, path):
    index = cloudindex.build(lay_out(tmp_path, {"a.tar": MEMBERS}) / "a.tar", path)
    assert index.ids == list(CLOUDS)
    assert list(index.skipped) == ["a.tar"]


@pytest.mark.parametrize("pack", [bytes, gzip.compress])
def test_hard_links_are_read(pack, clouds):
    links = link("d.xyz", "./a.xyz") + link("e.xyz", "d.xyz") + member(".f", FILES["b.xyz"]) + link("f.xyz", ".f")
    expected = CLOUDS | {"d": CLOUDS["a"], "e": CLOUDS["a"], "f": CLOUDS["b"]}
    assert clouds("a.tgz", pack(MEMBERS + links + MARKER)) == expected


def test_other_links_are_counted(tmp_path):
    content = MEMBERS + link("d.xyz", "a.xyz", tarfile.SYMTYPE) + link("e.xyz", "/etc/none") + MARKER
    listing = walk(lay_out(tmp_path, {"a.tar": content}) / "a.tar")
    assert "symbolic" in listing.passed_over["d.xyz"]
    assert "hard link" in listing.unreadable["e.xyz"]


def test_the_last_of_one_name_is_taken_with_a_warning(clouds, caplog):
    content = MEMBERS + link("d.xyz", "a.xyz") + member("a.xyz", FILES["c.xyz"]) + MARKER
    assert clouds("a.tar", content) == CLOUDS | {"a": CLOUDS["c"], "d": CLOUDS["a"]}
    assert clouds("a.zip", zipped(FILES | {"./a.xyz": FILES["c.xyz"]})) == CLOUDS | {"a": CLOUDS["c"]}
    assert caplog.text.count("more than once, such as a.xyz") == 2


def sparse(size, extents):
    """A scan of which only the first and last point are stored."""
    headers = {"GNU.sparse.name": "é.pcd.bin", "GNU.sparse.size": str(size), "GNU.sparse.map": extents}
    return member("GNUSparseFile.1/é", np.ones(10, "<f4").tobytes(), pax_headers=headers) + MARKER


def test_sparse_members(clouds):
    assert clouds("a.tar", sparse(60, "0,20,40,20")) == {"é.pcd": [[1, 1, 1], [0, 0, 0], [1, 1, 1]]}
    with pytest.raises(CloudIndexError, match="200 times"):
        clouds("b.tar", sparse(1 << 30, "0,20,40,20"))
    with pytest.raises(CloudIndexError, match="impossible sizes"):
        clouds("c.tar", sparse(2000, "0,2000"))


def test_gzip_members_are_joined_and_each_is_checked(read):
    first, second = (gzip.compress(row, 0) for row in (b"1 2 3\n", b"4 5 6\n"))
    assert read("a.xyz.gz", first + second).tolist() == [[1, 2, 3], [4, 5, 6]]
    with pytest.raises(CloudIndexError, match="checksum"):
        read("a.xyz.gz", first + second.replace(b"4 5", b"7 5"))
    with pytest.raises(CloudIndexError, match="cut short"):
        read("a.xyz.gz", first + second[:-9])


def unicode_path(name, stands_for):
    body = struct.pack("<BI", 1, zlib.crc32(stands_for)) + name.encode()
    return struct.pack("<HH", 0x7075, len(body)) + body


@pytest.mark.parametrize(
    ("raw", "extra", "expected"),
    [
        ("椅子".encode(), b"", "椅子"),
        ("café".encode("cp437"), b"", "café"),
        ("椅子".encode("gbk"), unicode_path("椅子.xyz", "椅子.xyz".encode("gbk")), "椅子"),
        (b"renamed", unicode_path("old.xyz", b"old.xyz"), "renamed"),
    ],
)
def test_zip_names_without_the_flag(raw, extra, expected, clouds):
    stand_in = "#" * len(raw)
    content = zipped({f"{stand_in}.xyz": FILES["a.xyz"]}, extra=extra).replace(stand_in.encode(), raw)
    assert clouds("a.zip", content) == {expected: CLOUDS["a"]}


@pytest.mark.parametrize("method", METHODS[1:])
def test_a_false_size_takes_no_memory(method, clouds):
    content = patched_after(zipped({"_rels/.rels": bytes(16 << 20)}, method), CENTRAL, 24, struct.pack("<I", 100))
    tracemalloc.start()
    try:
        with pytest.raises(CloudIndexError, match="expands beyond"):
            clouds("a.3mf", content)
        with pytest.raises(CloudIndexError, match="expands beyond"):
            clouds("a.zip", content.replace(b"_rels/.rels", b"abcdefg.xyz"))
        assert tracemalloc.get_traced_memory()[1] < 8 << 20
    finally:
        tracemalloc.stop()


def test_the_limit_counts_the_entries_that_are_read():
    archive = Zip(io.BytesIO(patched_after(ZIP, CENTRAL, 24, struct.pack("<I", 1 << 30))))
    assert archive.read(archive.entries[1]) == FILES["b.xyz"]
    with pytest.raises(Malformed, match="200 times"):
        archive.open(archive.entries[0])


def test_a_long_name_cannot_outgrow_the_limit(clouds):
    header = tarfile.TarInfo("name")
    header.type = tarfile.GNUTYPE_LONGNAME
    header.size = 1 << 30
    with pytest.raises(CloudIndexError, match="200 times"):
        clouds("a.tgz", gzip.compress(header.tobuf() + bytes(65 << 20), 6))


@pytest.mark.parametrize("method", METHODS)
def test_a_large_entry_is_checked_first_and_then_streamed(method, monkeypatch):
    monkeypatch.setattr(zips, "ALWAYS_ALLOWED", 100)
    data = random.Random(0).randbytes(25_001) * 90
    content = zipped({"a": data}, method)
    archive = Zip(io.BytesIO(content))
    assert archive.peek(archive.entries[0], 70) == data[:70]
    stream = archive.open(archive.entries[0])
    for start, count in [(2_000_000, 999_999), (5, 1_500_000), (1_400_000, 10)]:
        stream.seek(start)
        assert stream.read(count) == data[start : start + count]
    altered = Zip(io.BytesIO(patched_after(content, CENTRAL, 16, bytes(4))))
    with pytest.raises(Malformed, match="checksum"):
        altered.open(altered.entries[0])


@pytest.mark.parametrize("name", SOUND)
def test_cut_and_altered_archives_give_all_their_clouds_or_an_error(name, clouds):
    rng = random.Random(0)
    content = MEMBERS[:512] if name == "in_fact_plain.tgz" else SOUND[name]  # Only a tar's headers have checksums.
    refused = 0
    for trial in range(100):
        place = rng.randrange(len(content))
        altered = patched(SOUND[name], place, rng.randbytes(1)) if trial % 4 else content[:place]
        try:
            assert clouds(f"{trial}{name}", altered) == CLOUDS
        except CloudIndexError:
            refused += 1
    assert refused > 25
