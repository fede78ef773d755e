"""A glTF file's JSON, and the arrays that it points to. No URL is ever fetched."""

import base64
import json
import re
import struct
from typing import Any
from urllib.parse import unquote

import numpy as np

from cloudindex.readers.base import File, Malformed, check_declared_count, outside

COMPONENTS = {5120: "i1", 5121: "u1", 5122: "<i2", 5123: "<u2", 5125: "<u4", 5126: "<f4"}
TYPES = {1: "SCALAR", 3: "VEC3", 4: "VEC4", 16: "MAT4"}


class Document:
    """Faults in the file raise Malformed, or the errors of bad keys, types and values."""

    def __init__(self, file: File, content: bytes) -> None:
        self.file = file
        self._own = memoryview(b"")
        self._buffers = dict[int, memoryview]()
        self._sparse: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        if file.suffix == ".glb" or content.startswith(b"glTF"):
            magic, version, _, size, kind = struct.unpack_from("<4sIII4s", content)
            if (magic, version, kind) != (b"glTF", 2, b"JSON"):
                raise Malformed("it is not binary glTF 2")
            check_declared_count(size, len(content) - 20, "bytes of JSON")
            content, self._own = content[20 : 20 + size], memoryview(content)[28 + size :]
        self.json: dict[str, Any] = json.loads(content)
        if str(self.json.get("asset", {}).get("version", "2")).startswith("1"):
            raise Malformed("it is glTF 1", "Export it as glTF 2.")

    def pick(self, kind: str, index: int) -> Any:
        """One of the document's nodes, meshes and so on."""
        if index < 0:
            raise IndexError(f"{kind} {index}")
        return self.json[kind][index]

    def _buffer(self, index: int) -> memoryview:
        if index not in self._buffers:
            uri = self.pick("buffers", index).get("uri")
            if uri is None:
                self._buffers[index] = self._own
            elif uri.startswith("data:"):
                self._buffers[index] = memoryview(base64.b64decode(uri.partition(";base64,")[2]))
            elif re.match(r"[\w+.-]+:|[/\\]", uri):
                raise outside(uri)
            else:
                try:
                    self._buffers[index] = memoryview(self.file.beneath(unquote(uri).replace("\\", "/")).contents())
                except OSError as error:
                    cause = f"its data in {uri[:80]!r} is out of reach ({error.strerror})"
                    raise Malformed(cause, "Put that file beside it.") from None
        return self._buffers[index]

    def view(self, index: int) -> memoryview:
        """The bytes of a buffer view."""
        view = self.pick("bufferViews", index)
        if (start := view.get("byteOffset", 0)) < 0:
            raise ValueError("a negative offset")
        return self._buffer(view["buffer"])[start : start + view["byteLength"]]

    def _rows(self, source: Any, dtype: np.dtype, shape: tuple[int, int]) -> np.ndarray:
        held = self.view(source["bufferView"])
        offset = source.get("byteOffset", 0)
        row = dtype.itemsize * shape[1]
        stride = self.pick("bufferViews", source["bufferView"]).get("byteStride") or row
        if min(offset, stride - row) < 0:
            raise ValueError("a negative offset, or rows that overlap")
        check_declared_count(shape[0], (len(held) - offset - row) // stride + 1, "values")
        return np.ndarray(shape, dtype, held, offset, (stride, dtype.itemsize))

    def count(self, index: int) -> int:
        """The rows that an accessor declares."""
        count = self.pick("accessors", index)["count"]
        if not isinstance(count, int) or count < 0:
            raise ValueError(f"an accessor with a count of {count!r:.40}")
        return count

    def _replacements(self, index: int, dtype: np.dtype, width: int) -> tuple[np.ndarray, np.ndarray]:
        """The rows that a sparse accessor replaces, in rising order, and their values."""
        if index not in self._sparse:
            sparse = self.pick("accessors", index)["sparse"]
            kind = np.dtype(COMPONENTS[sparse["indices"]["componentType"]])
            rows = self._rows(sparse["indices"], kind, (sparse["count"], 1))[:, 0].astype(np.int64)
            if not ((rows >= 0) & (rows < self.count(index))).all():
                raise IndexError("a sparse index beyond its accessor")
            order = np.argsort(rows, kind="stable")
            self._sparse[index] = rows[order], self._rows(sparse["values"], dtype, (len(rows), width))[order]
        return self._sparse[index]

    def accessor(self, index: int, width: int, rows: np.ndarray | None = None) -> np.ndarray:
        """An accessor's values as float64: all, or those of some rows, at no cost for the others."""
        accessor = self.pick("accessors", index)
        count = self.count(index)
        dtype = np.dtype(COMPONENTS[accessor["componentType"]])
        if accessor["type"] != TYPES[width]:
            raise ValueError(f"an accessor of type {accessor['type']}")
        if "bufferView" in accessor:
            stored = self._rows(accessor, dtype, (count, width))
        else:
            check_declared_count(count, len(self._buffer(0)), "values")
            stored = np.broadcast_to(0.0, (count, width))
        rows = np.arange(count) if rows is None else rows
        values = stored[rows].astype(np.float64)
        if accessor.get("sparse"):
            replaced, replacements = self._replacements(index, dtype, width)
            is_replaced = np.searchsorted(replaced, rows, "right") > np.searchsorted(replaced, rows)
            values[is_replaced] = replacements[np.searchsorted(replaced, rows[is_replaced])]
        return np.maximum(values / np.iinfo(dtype).max, -1) if accessor.get("normalized") else values
