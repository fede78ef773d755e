"""Open3D's global registration: FPFH features, RANSAC, then point-to-plane ICP."""

from typing import Any

import numpy as np
import open3d

from benchmarks.common import timed

VOXEL = 0.05  # For clouds in the unit sphere. The other lengths follow from it as in Open3D's tutorial.
registration, Neighbourhood = open3d.pipelines.registration, open3d.geometry.KDTreeSearchParamHybrid
open3d.utility.set_verbosity_level(open3d.utility.VerbosityLevel.Error)
open3d.utility.random.seed(0)


def described(points: np.ndarray, voxel: float = VOXEL) -> tuple[Any, Any, Any]:
    """The cloud with normals, a thinned copy, and that copy's features."""
    cloud = open3d.geometry.PointCloud(open3d.utility.Vector3dVector(points.astype(np.float64)))
    thinned = cloud.voxel_down_sample(voxel)
    for own in cloud, thinned:
        own.estimate_normals(Neighbourhood(2 * voxel, 30))
    return cloud, thinned, registration.compute_fpfh_feature(thinned, Neighbourhood(5 * voxel, 100))


def registered(target: Any, source: Any, voxel: float = VOXEL, reach: float = VOXEL) -> np.ndarray:
    """The transform between two described clouds. The last step pairs points within `reach`."""
    checks = [
        registration.CorrespondenceCheckerBasedOnEdgeLength(0.9),
        registration.CorrespondenceCheckerBasedOnDistance(1.5 * voxel),
    ]
    rough = registration.registration_ransac_based_on_feature_matching(
        *(source[1], target[1], source[2], target[2], True, 1.5 * voxel),
        registration.TransformationEstimationPointToPoint(False),
        3,
        checks,
        registration.RANSACConvergenceCriteria(100_000, 0.999),
    )
    estimation = registration.TransformationEstimationPointToPlane()
    return registration.registration_icp(source[0], target[0], reach, rough.transformation, estimation).transformation


def timed_registration(fixed: np.ndarray, moving: np.ndarray) -> tuple[float, np.ndarray]:
    """Milliseconds, and the transform. A user would keep each cloud's features, so making them is not timed."""
    return timed(registered, described(fixed), described(moving))
