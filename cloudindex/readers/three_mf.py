"""3MF: a zip of XML meshes, and the build that places them."""

import zipfile
import zlib
from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from xml.parsers import expat

import numpy as np

from cloudindex.readers.archives import check_expansion
from cloudindex.readers.base import File, FileCloud, Malformed, ReadOptions
from cloudindex.readers.mesh import MAX_PLACED, sample_mesh

Reference = tuple[str, str, np.ndarray]
"""The part that holds an object, its id, and the matrix that places it."""
MAX_PLACEMENTS = 100_000


@dataclass
class _Object:
    vertices: list[float] = field(default_factory=list)
    corners: list[int] = field(default_factory=list)
    children: list[Reference] = field(default_factory=list)


def _elements(archive: zipfile.ZipFile, part: str, handle: Callable[[str, dict[str, str]], None]) -> None:
    def refuse(*_: object) -> None:
        raise ValueError("it has a DTD, which 3MF forbids")

    parser = expat.ParserCreate()
    parser.StartElementHandler, parser.StartDoctypeDeclHandler = handle, refuse
    with archive.open(part.lstrip("/")) as stream:
        parser.ParseFile(stream)


def _objects(archive: zipfile.ZipFile, part: str) -> dict[str, _Object]:
    """A part's objects by id. The build is the one without."""
    objects = {"": (current := _Object())}

    def handle(tag: str, values: dict[str, str]) -> None:
        nonlocal current
        if tag == "vertex":
            current.vertices += float(values["x"]), float(values["y"]), float(values["z"])
        elif tag == "triangle":
            current.corners += int(values["v1"]), int(values["v2"]), int(values["v3"])
        elif tag in ("object", "build"):
            current = objects.setdefault(values["id"] if tag == "object" else "", _Object())
        elif tag in ("component", "item"):
            matrix = np.eye(4)
            if "transform" in values:
                matrix[:, :3] = np.array(values["transform"].split(), float).reshape(4, 3)
            holder = next((value for key, value in values.items() if key.endswith(":path")), part)
            current.children.append((holder, values["objectid"], matrix))
        elif tag.endswith((":beamlattice", ":booleanshape")):
            raise Malformed("it has beam lattices or Boolean shapes", "Export it as triangles.")

    _elements(archive, part, handle)
    return objects


def read_3mf(file: File, options: ReadOptions) -> Iterator[FileCloud]:
    """The surface of all that the build places, in the file's own unit."""
    vertices, corners, placed, links = [np.empty((0, 3))], [np.empty(0, np.int64)], 0, list[dict[str, str]]()
    try:
        with file.open() as stream, zipfile.ZipFile(stream) as archive:
            check_expansion(sum(info.file_size for info in archive.infolist()), file.size())
            _elements(archive, "_rels/.rels", lambda tag, values: links.append(values))
            root = [link["Target"] for link in links if link.get("Type", "").endswith("/3dmodel")][0]
            parts, waiting = dict[str, dict[str, _Object]](), [(root, "", np.eye(4))]
            while waiting:
                part, name, matrix = waiting.pop()
                own = (parts.get(part) or parts.setdefault(part, _objects(archive, part)))[name]
                local, order = np.reshape(own.vertices, (-1, 3)), np.array(own.corners, np.int64)
                if len(order) and not 0 <= order.min() <= order.max() < len(local):
                    raise Malformed("a triangle refers to a vertex that its mesh does not have")
                vertices.append(local @ matrix[:3, :3] + matrix[3, :3])
                corners.append(order + placed)
                placed += len(local)
                waiting += [(holder, child, inner @ matrix) for holder, child, inner in own.children]
                if placed > MAX_PLACED or len(vertices) + len(waiting) > MAX_PLACEMENTS:
                    raise Malformed("its components form a loop, or place more than the limit")
    except (
        zipfile.BadZipFile,
        zlib.error,
        expat.ExpatError,
        LookupError,
        ValueError,
        OverflowError,
        EOFError,
        RuntimeError,
    ) as error:
        raise Malformed(f"it is not valid 3MF ({type(error).__name__}: {str(error)[:100]})") from None
    if not placed:
        raise Malformed("its build has no meshes")
    joined = np.concatenate(corners)
    yield sample_mesh(np.concatenate(vertices), joined, np.full(len(joined) // 3, 3), options)
