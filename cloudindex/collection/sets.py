"""Sets of clouds in memory, for the jobs that need no index."""

import itertools
from typing import Any

import numpy as np

from cloudindex.base.cloud import check_dimension, normalized
from cloudindex.base.options import NORMALIZATIONS, check_choice
from cloudindex.collection.sources import as_source
from cloudindex.readers.base import Cloud
from cloudindex.readers.files import read_options
from cloudindex.readers.redrawing import independent, with_second_draw
from cloudindex.readers.sources import keyed_clouds, no_clouds
from cloudindex.transport.solve import check_size


def load_sets(
    sources: dict[str, Any], normalize: Any, mesh_points: Any, columns: Any, scored_by: str = ""
) -> list[list[np.ndarray]]:
    """Each source's clouds, all of one dimension. For a score, meshes that share their faces are sampled apart."""
    how = check_choice("normalize", normalize, NORMALIZATIONS)
    options = read_options(mesh_points, columns, 0)
    clouds, ends = list[Cloud](), [0]
    dimension = 0
    for argument, source in sources.items():
        for cloud in keyed_clouds(as_source(source, how if len(sources) > 1 else None), argument, options, (), ()):
            dimension = dimension or cloud.points.shape[1]
            check_dimension(cloud.points.shape, f"cloud {cloud.key!r} of {argument}", dimension, "the first cloud")
            if scored_by == "emd":
                check_size(len(cloud.points), f"cloud {cloud.key!r} of {argument}")
            clouds.append(with_second_draw(cloud, options) if scored_by else cloud._replace(mesh=None))
        if len(clouds) == ends[-1]:
            raise no_clouds(argument, "Give at least one.")
        ends.append(len(clouds))
    points = [normalized(own, how) for own in independent(clouds)]
    return [points[start:end] for start, end in itertools.pairwise(ends)]
