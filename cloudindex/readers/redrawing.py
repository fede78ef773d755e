"""Independent samples for meshes that share a list of faces.

All meshes are sampled with the same random numbers, which keeps copies equal. But two meshes with the same faces then
have their points at the same places on those faces, and seem nearer than any other mesh of the same shape could be.
"""

from collections import defaultdict
from collections.abc import Sequence

import numpy as np
from xxhash import xxh3_128_intdigest

from cloudindex.readers.base import Cloud, ReadOptions, SecondDraw
from cloudindex.readers.mesh import cloud_of, welded


def with_second_draw(cloud: Cloud, options: ReadOptions, keeps_mesh: bool = False) -> Cloud:
    """A cloud that is ready for `independent`. It lets go of its large mesh, unless that is wanted."""
    if cloud.mesh is None:
        return cloud
    vertices, triangles = welded(cloud.mesh)
    faces, shape = xxh3_128_intdigest(triangles.tobytes()), xxh3_128_intdigest(vertices.tobytes())
    points = cloud_of(cloud.mesh, cloud.points.shape[1], options.mesh_points, [options.seed, shape])
    return cloud._replace(mesh=cloud.mesh if keeps_mesh else None, second_draw=SecondDraw(faces, shape, points))


def independent(clouds: Sequence[Cloud]) -> list[np.ndarray]:
    """The points of each. Meshes that have the same faces on other vertices give their second draws."""
    shapes = defaultdict(set)
    for draw in filter(None, (cloud.second_draw for cloud in clouds)):
        shapes[draw.faces].add(draw.shape)
    return [
        own.second_draw.points if own.second_draw and len(shapes[own.second_draw.faces]) > 1 else own.points
        for own in clouds
    ]
