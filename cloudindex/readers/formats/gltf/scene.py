"""glTF, binary or not: the default scene as a viewer would first show it."""

import re
import struct
from collections.abc import Iterator

from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.gltf.buffers import Document
from cloudindex.readers.formats.gltf.meshes import DRACO, placed_geometry
from cloudindex.readers.formats.gltf.nodes import VISIBILITY, scene_nodes
from cloudindex.readers.scenes import Geometry, main_part
from cloudindex.readers.table import Table

# The required extensions that are read, or that leave the geometry as it is first shown.
UNDERSTOOD = re.compile(
    rf"{DRACO}|{VISIBILITY}|KHR_(mesh_quantization|animation_pointer|node_selectability|node_hoverability)"
    r"|[A-Z]+_(materials|texture|techniques|lights)_\w+"
)
FAULTS = LookupError, TypeError, ValueError, AttributeError, OverflowError, RecursionError, struct.error


def read_gltf(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface, or the points if there are no triangles but markers."""
    try:
        geometry = visible_geometry(Document(file, file.contents()), options.notes)
    except FAULTS as error:
        raise Malformed(f"it is not valid glTF ({type(error).__name__}: {error})") from None
    yield main_part(geometry, options.notes)


def visible_geometry(document: Document, notes: list[str]) -> Geometry:
    """All that the default scene shows."""
    for name in document.json.get("extensionsRequired", []):
        if not UNDERSTOOD.fullmatch(name):
            raise Malformed(
                f"it requires the extension {name[:60]}", "Export it without that, and without compression."
            )
    with_mesh = [placement for placement in scene_nodes(document) if "mesh" in placement.node]
    visible = [placement for placement in with_mesh if placement.is_visible]
    if not with_mesh:
        raise Malformed("its scene has no meshes")
    if not visible:
        raise Malformed("all the meshes of its scene are hidden", "Make one visible, and export it again.")
    if len(visible) < len(with_mesh):
        notes.append("its hidden nodes were left out")
    return placed_geometry(document, visible)
