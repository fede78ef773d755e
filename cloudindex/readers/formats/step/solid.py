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
FAR = 100  # Sizes from the origin, beyond which a part is converted at the origin, since glTF holds float32.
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
    centre = _far_centre(vertices) if np.isclose(units, units[0]).all() else None
    if centre is not None:
        entities.shift(-centre)
        vertices -= centre
    converted = _converted(file, entities, None if is_changed or centre is not None else content)
    geometry = _checked_geometry(file, converted, len(entities.of_kind(FACE, shapes)), options.notes)
    placing = np.diag([MILLIMETRES] * 3 + [1.0])
    placing[:3, 3] = 0 if centre is None else centre * units[0]
    geometry = geometry.moved(placing)
    rounding = np.abs(vertices).max(initial=0) * units.min() * np.finfo(np.float32).eps
    if len(geometry.vertices) and rounding > COARSE * np.ptp(geometry.vertices, axis=0).max():
        options.notes.append("some of its parts are modelled far from their origins, which blurs them; move them there")
    yield main_part(geometry, options.notes)


def _far_centre(vertices: np.ndarray) -> np.ndarray | None:
    if len(vertices) and np.abs(vertices).max() > FAR * np.ptp(vertices, axis=0).max():
        return np.asarray(vertices.min(axis=0))
    return None


def _converted(file: File, entities: Entities, original: bytes | None) -> bytes:
    """A fault in a colour or a remark does not harm the shape, so a rejected file is tried again without those."""
    if original:
        try:
            return convert(file, original)
        except Rejected:
            pass
    return convert(file, entities.written(entities.reached(entities.of_kind(STRUCTURE))))


def _checked_geometry(file: File, converted: bytes, faces: int, notes: list[str]) -> Geometry:
    """Open CASCADE passes over what it cannot translate without a word, so the faces are counted."""
    try:
        document = Document(file, converted)
        geometry = visible_geometry(document, notes)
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
