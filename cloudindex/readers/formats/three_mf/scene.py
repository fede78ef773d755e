"""3MF: a zip of XML meshes, and the build that places them."""

from collections.abc import Iterator
from functools import cache, partial
from typing import NamedTuple
from xml.parsers import expat

import numpy as np

from cloudindex.readers.base import File, Malformed, ReadOptions
from cloudindex.readers.formats.three_mf.model import AS_TRIANGLES, Component, Model, Object
from cloudindex.readers.formats.three_mf.package import Package
from cloudindex.readers.formats.three_mf.slicers import Volume, read_volumes
from cloudindex.readers.mesh import MAX_PLACED
from cloudindex.readers.scenes import Geometry, joined
from cloudindex.readers.table import Table, coordinates, triangles

MAX_PLACEMENTS = 100_000  # Far above any print bed, and reached within seconds by components that form a loop.
ROLES = {"support": "supports", "solidsupport": "supports", "other": "objects of the type 'other'"}
"""The types of object that are no part of the model's surface."""


class _Mesh(NamedTuple):
    """Triangles in their place."""

    vertices: np.ndarray
    triangles: np.ndarray
    role: str
    """What they are, if they are no part of the model's surface."""


def read_3mf(file: File, options: ReadOptions) -> Iterator[Table]:
    """The surface of the models that the build places, in millimetres."""
    try:
        with file.open() as stream:
            meshes = _place_build(Package(stream), options.notes)
    except (expat.ExpatError, LookupError, ValueError, OverflowError) as error:
        raise Malformed(f"it is not valid 3MF ({type(error).__name__}: {str(error)[:100]})") from None
    if not meshes:
        raise Malformed("its build has no meshes")
    whole = joined([Geometry(own.vertices, own.triangles.ravel()) for own in _without_helpers(meshes, options.notes)])
    yield coordinates(whole.vertices, triangles(whole.corners))


def _without_helpers(meshes: list[_Mesh], notes: list[str]) -> list[_Mesh]:
    """Leave out supports, modifiers and the like, unless there is nothing else."""
    roles = " and ".join(sorted({mesh.role for mesh in meshes if mesh.role}))
    models = [mesh for mesh in meshes if not mesh.role]
    if not models:
        notes.append(f"it has no model but only {roles}, so those were sampled")
        return meshes
    if roles:
        notes.append(f"its {roles} were left out")
    return models


def _read_model(package: Package, part: str) -> Model:
    try:
        return Model(package, part)
    except expat.ExpatError:
        if package.targets("keystore"):
            raise Malformed("its model is encrypted", "Export it without Secure Content.") from None
        raise


def _place_build(package: Package, notes: list[str]) -> list[_Mesh]:
    """Every mesh that the build places, directly or through components."""
    roots = package.targets("3dmodel")
    if not roots:
        raise Malformed("it is not valid 3MF: its relationships name no model")
    model_of = cache(partial(_read_model, package))
    volumes_of = read_volumes(package, notes)
    waiting = list(model_of(roots[0]).build.components)
    meshes: list[_Mesh] = []
    placements = 0
    placed = 0
    while waiting:
        component = waiting.pop()
        own = _object_of(model_of(component.part), component, notes)
        volumes = volumes_of.get(component.object_id, []) if component.part == roots[0] else []
        placements += 1 + len(volumes)
        placed += len(own.coordinates) // 3 + len(own.corners)
        if placed > MAX_PLACED or placements + len(waiting) > MAX_PLACEMENTS:
            raise Malformed("its components form a loop, or place more than the limit")
        meshes += _place_mesh(own, component, volumes)
        waiting += _place_components(own, component, volumes)
    return meshes


def _object_of(model: Model, component: Component, notes: list[str]) -> Object:
    if component.object_id not in model.objects:
        raise Malformed(f"it places the object {component.object_id[:40]!r}, which {component.part[:80]!r} lacks")
    own = model.objects[component.object_id]
    if own.other_shape and not (component.role or own.type in ROLES):
        raise Malformed(f"it has {own.other_shape}", AS_TRIANGLES)
    if own.is_stand_in:
        notes.append("a mesh that is marked as a rough stand-in for the real shape was sampled")
    return own


def _place_mesh(own: Object, component: Component, volumes: list[Volume]) -> list[_Mesh]:
    """An object's own triangles, as one mesh for each role."""
    vertices = np.reshape(own.coordinates, (-1, 3)) @ component.matrix[:3, :3] + component.matrix[3, :3]
    triangles = np.array(own.corners, np.int64).reshape(-1, 3)
    role = component.role or ROLES.get(own.type, "")
    if not len(triangles):
        return [_Mesh(vertices, triangles, role)] if len(vertices) else []
    if not 0 <= triangles.min() <= triangles.max() < len(vertices):
        raise Malformed("a triangle refers to a vertex that its mesh does not have")
    roles = [role]
    role_of_triangle = np.zeros(len(triangles), np.uint8)
    for volume in volumes:
        if volume.role and volume.triangles:
            if volume.triangles.start < 0 or volume.triangles.stop > len(triangles):
                raise Malformed("its slicer settings refer to triangles that its mesh does not have")
            if volume.role not in roles:
                roles.append(volume.role)
            role_of_triangle[volume.triangles.start : volume.triangles.stop] = roles.index(volume.role)
    meshes = [_Mesh(vertices, triangles[role_of_triangle == number], name) for number, name in enumerate(roles)]
    return [mesh for mesh in meshes if len(mesh.triangles)]


def _place_components(own: Object, parent: Component, volumes: list[Volume]) -> Iterator[Component]:
    """An object's components. Its own type does not pass to them, but the role that a slicer gave it does."""
    roles = {volume.component_id: volume.role for volume in volumes}
    # Volumes can share one mesh, and so one id. Only their order tells them apart then.
    in_order = [volume.component_id for volume in volumes] == [child.object_id for child in own.components]
    for position, child in enumerate(own.components):
        role = volumes[position].role if in_order else roles.get(child.object_id, "")
        yield child._replace(matrix=child.matrix @ parent.matrix, role=parent.role or role)
