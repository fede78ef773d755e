"""STEP: the visible faces of a part or of an assembly."""

import codecs
import re
from collections.abc import Iterator

import numpy as np

from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.gltf.buffers import Document
from cloudindex.readers.formats.gltf.meshes import TRIANGLES
from cloudindex.readers.formats.gltf.scene import FAULTS, visible_geometry
from cloudindex.readers.formats.step.converter import Rejected, convert
from cloudindex.readers.formats.step.entities import FACE, STRUCTURE, Entities
from cloudindex.readers.scenes import Geometry, main_part
from cloudindex.readers.table import Table

STEP = (".step", ".stp")
MILLIMETRES = 1000  # In a metre, which is the unit of glTF.
FAR = 100  # Sizes from the origin, beyond which a part is converted again at the origin, since glTF holds float32.
COARSE = 1e-3  # Rounding by this share of a part's size is worth a warning.
SLIVERS = 0.02  # Open CASCADE's repairs may remove about this share of the faces. A part that lacks more is refused.


def _check_envelope(content: bytes) -> None:
    if b"ISO-10303-21" not in content[:4096]:
        raise Malformed("it does not begin as a STEP file does", "Export it as STEP, in AP203, AP214 or AP242.")
    if b"END-ISO-10303-21" not in content:
        raise Malformed("it is cut short")
    if b"DOCUMENT_FILE" in content and re.search(rb"DOCUMENT_FILE\s*\(\s*'[^']*\.ste?p'", content, re.IGNORECASE):
        raise Malformed("it is an assembly whose parts are in other files", "Export it as one file.")


def read_step(file: File, options: ReadOptions) -> Iterator[Table]:
    """Each part where the assembly places it, in millimetres."""
    content = file.contents().removeprefix(codecs.BOM_UTF8)
    _check_envelope(content)
    entities = Entities(content)
    is_changed = entities.hide(options.notes)
    shapes = entities.shapes()
    vertices, units = entities.vertices(shapes), np.array([*entities.units(shapes)] or [np.nan])
    faces = len(entities.of_kind(FACE, shapes))
    geometry = _geometry(file, _converted(file, entities, None if is_changed else content), faces, options.notes)
    if np.isclose(units, units[0]).all() and _is_far(vertices * units[0], geometry):
        corner = vertices.min(axis=0)
        entities.shift(-corner)
        sharp = _geometry(file, _converted(file, entities, None), faces, [])
        if placed := _in_place_of(geometry, sharp, corner * units[0]):
            geometry, vertices = placed, vertices - corner
    rounding = np.abs(vertices).max(initial=0) * units.min() * np.finfo(np.float32).eps
    if len(geometry.vertices) and rounding > COARSE * _extent(geometry):
        options.notes.append("some of its parts are modelled far from their origins, which blurs them; move them there")
    yield main_part(geometry, options.notes)


def _extent(geometry: Geometry) -> float:
    return float(np.ptp(geometry.vertices, axis=0).max())


def _is_far(vertices: np.ndarray, geometry: Geometry) -> bool:
    """Vertices alone do not tell the size, since a ball or a ring may have only one."""
    if not (len(vertices) and len(geometry.vertices)):
        return False
    return bool(np.abs(vertices).max() > FAR * max(np.ptp(vertices, axis=0).max(), _extent(geometry)))


def _in_place_of(blurred: Geometry, sharp: Geometry, shift: np.ndarray) -> Geometry | None:
    """A shape that was converted at the origin, moved to where it came out at first, if the shift explains that place.

    The converter may also apply the shape's own placement, which was shifted with all other points.
    """
    rounding = 4 * np.abs([*blurred.vertices.max(axis=0), *shift]).max() * np.finfo(np.float32).eps
    way = blurred.vertices.min(axis=0) - sharp.vertices.min(axis=0)
    for offset in shift, 2 * shift:
        if np.abs(way - offset).max() <= rounding + _extent(sharp):
            return Geometry(sharp.vertices + offset, sharp.corners)
    return None


def _converted(file: File, entities: Entities, original: bytes | None) -> bytes:
    """A fault in a colour or a remark does not harm the shape, so a rejected file is tried again without those."""
    if original:
        try:
            return convert(file, original)
        except Rejected:
            pass
    return convert(file, entities.written(entities.reached(entities.of_kind(STRUCTURE))))


def _geometry(file: File, converted: bytes, faces: int, notes: list[str]) -> Geometry:
    """In millimetres. Open CASCADE passes over what it cannot translate without a word, so the faces are counted."""
    try:
        document = Document(file, converted)
        geometry = visible_geometry(document, notes).moved(np.diag([MILLIMETRES] * 3 + [1.0]))
    except (Malformed, *FAULTS):
        raise Malformed("it holds no faces that could be converted", "Export it with its solids.") from None
    primitives = [own for mesh in document.json["meshes"] for own in mesh["primitives"]]
    lost = faces - sum(own.get("mode", TRIANGLES) == TRIANGLES for own in primitives)
    cause = f"{lost:,} of its {faces:,} faces could not be converted"
    if lost > SLIVERS * faces:
        raise Malformed(cause, "Repair it in a CAD program, or export it as a mesh.")
    if lost > 0:
        notes.append(f"{cause}, and are missing")
    # Points and lines beside faces are datums and sketches.
    return Geometry(geometry.vertices, geometry.corners) if len(geometry.corners) else geometry
