"""One model part of a 3MF file: its objects and its build, in millimetres."""

from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from cloudindex.readers.base import Malformed
from cloudindex.readers.formats.three_mf.package import Attributes, Package

MILLIMETRES = {"micron": 0.001, "millimeter": 1.0, "centimeter": 10.0, "inch": 25.4, "foot": 304.8, "meter": 1000.0}
SCHEMAS = "http://schemas.microsoft.com/3dmanufacturing/"
PRODUCTION = SCHEMAS + "production/2015/06"
UNDERSTOOD = {
    PRODUCTION,
    SCHEMAS + "core/2015/02",
    SCHEMAS + "material/2015/02",
    SCHEMAS + "production/alternatives/2021/04",
    SCHEMAS + "securecontent/2019/04",
    SCHEMAS + "securecontent/2019/07",
    SCHEMAS + "slice/2015/07",
    SCHEMAS + "trianglesets/2021/07",
}
"""The namespaces that a model may require: those that are read, and those that leave its triangles as they are."""
SHAPES = {"beamlattice": "beam lattices", "booleanshape": "Boolean shapes", "displacementmesh": "displacement meshes"}
"""Elements of the standard's extensions that give an object a surface other than its triangles."""
AS_TRIANGLES = "Export it as plain triangles."
Namespaces = dict[str, str]
"""By prefix. The default one has the empty prefix."""


class Component(NamedTuple):
    """An object as another one, or the build, places it."""

    part: str
    object_id: str
    matrix: np.ndarray
    role: str = ""
    """What it is, if it is no part of the model's surface."""


@dataclass
class Object:
    """A mesh, or a group of other objects."""

    type: str = "model"
    coordinates: list[float] = field(default_factory=list)
    corners: list[int] = field(default_factory=list)
    components: list[Component] = field(default_factory=list)
    is_stand_in: bool = False
    """Whether its mesh only stands in for a finer shape, which an extension holds."""
    other_shape: str = ""
    """What it has besides, or in place of, triangles."""


class Model:
    """A model part. Elements of other namespaces are passed over, with all that they hold."""

    def __init__(self, package: Package, part: str) -> None:
        self.objects: dict[str, Object] = {}
        self.build = Object()
        self._package = package
        self._part = part
        self._core = ""
        self._scale = 1.0
        self._current = Object()
        self._open: list[Namespaces | None] = []
        """For each open element, the namespaces in force, or None within a foreign one."""
        self._extension = ""
        """The last foreign element of the current object."""
        package.parse(part, self._start, self._end)

    def _start(self, tag: str, attributes: Attributes) -> None:
        namespaces = self._open[-1] if self._open else {"": ""}
        if namespaces is None:
            self._open.append(None)
            return
        if "xmlns" in "".join(attributes):
            namespaces = namespaces | _declared(attributes)
        prefix, _, name = tag.rpartition(":")
        namespace = namespaces.get(prefix)
        if not self._open:
            self._start_model(namespace or "", attributes, namespaces)
        if namespace != self._core:
            self._start_foreign(namespace, name)
            self._open.append(None)
            return
        self._open.append(namespaces)
        if name == "triangle":
            self._current.corners += int(attributes["v1"]), int(attributes["v2"]), int(attributes["v3"])
        elif name == "vertex":
            x, y, z = float(attributes["x"]), float(attributes["y"]), float(attributes["z"])
            self._current.coordinates += x * self._scale, y * self._scale, z * self._scale
        elif name in ("component", "item"):
            self._current.components.append(self._component(attributes, namespaces))
        elif name == "object":
            self._start_object(attributes)
        elif name == "build":
            self._current = self.build

    def _end(self, tag: str) -> None:
        if self._open.pop() is not None and tag.endswith("object"):
            if not (self._current.coordinates or self._current.components):
                self._current.other_shape = self._current.other_shape or self._extension
            self._current = Object()

    def _start_model(self, namespace: str, attributes: Attributes, namespaces: Namespaces) -> None:
        self._core = namespace  # Early and careless writers do not use the standard's.
        for prefix in attributes.get("requiredextensions", "").split():
            extension = namespaces.get(prefix, prefix)
            if extension not in UNDERSTOOD:
                raise Malformed(f"it requires the extension {extension[:120]!r}, which is not read", AS_TRIANGLES)
        unit = attributes.get("unit", "millimeter")
        if unit not in MILLIMETRES:
            remedy = f"Export it in one of these: {', '.join(MILLIMETRES)}."
            raise Malformed(f"its unit {unit[:40]!r} is not one of 3MF's", remedy)
        self._scale = MILLIMETRES[unit]

    def _start_object(self, attributes: Attributes) -> None:
        object_id = attributes["id"]
        if object_id in self.objects:
            raise Malformed(f"it is not valid 3MF: two objects have the id {object_id[:40]!r}")
        is_stand_in = any(
            key.endswith((":meshresolution", ":modelresolution")) and value != "fullres"
            for key, value in attributes.items()
        )
        self._current = Object(attributes.get("type", "model"), is_stand_in=is_stand_in)
        self._extension = ""
        self.objects[object_id] = self._current

    def _start_foreign(self, namespace: str | None, name: str) -> None:
        self._extension = f"a shape <{name[:40]}> of the extension {(namespace or '')[:120]!r}"
        if name in SHAPES and (namespace is None or "/3dmanufacturing/" in namespace):
            self._current.other_shape = SHAPES[name]

    def _component(self, attributes: Attributes, namespaces: Namespaces) -> Component:
        matrix = np.eye(4)
        if "transform" in attributes:
            matrix[:, :3] = np.array(attributes["transform"].split(), float).reshape(4, 3)
            matrix[3, :3] *= self._scale
        part = self._part
        for key, value in attributes.items():
            prefix, _, name = key.partition(":")
            if name == "path" and namespaces.get(prefix, PRODUCTION) == PRODUCTION:
                part = self._package.resolve(value, self._part)
        return Component(part, attributes["objectid"], matrix)


def _declared(attributes: Attributes) -> Namespaces:
    return {key.partition(":")[2]: value for key, value in attributes.items() if key.partition(":")[0] == "xmlns"}
