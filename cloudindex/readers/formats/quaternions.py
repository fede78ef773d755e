"""Rotations, as glTF and E57 files give them."""

import numpy as np


def rotation_matrix(*, w: float, x: float, y: float, z: float) -> np.ndarray:
    """The rotation of a quaternion of any length but zero. Formats differ in the order of its parts."""
    quaternion = np.array([x, y, z, w], float)
    x, y, z, w = quaternion / np.linalg.norm(quaternion)
    cross = np.array([[0, -z, y], [z, 0, -x], [-y, x, 0]])
    return np.eye(3) + 2 * w * cross + 2 * cross @ cross
