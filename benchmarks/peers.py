"""What people use without cloudindex."""

from collections.abc import Iterable
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import point_cloud_utils
from pykdtree.kdtree import KDTree
from scipy.spatial import cKDTree

SIDE, COMPONENTS = 12, 64


def scipy_pair(a: np.ndarray, b: np.ndarray) -> float:
    return cKDTree(b).query(a, p=1)[0].mean() + cKDTree(a).query(b, p=1)[0].mean()


def scipy_pair_on_two(pool: ThreadPoolExecutor, a: np.ndarray, b: np.ndarray) -> float:
    """Each direction builds its tree and searches it on a thread of its own."""
    backward = pool.submit(lambda: cKDTree(a).query(b, p=1)[0].mean())
    return cKDTree(b).query(a, p=1)[0].mean() + backward.result()


def pykdtree_pair(a: np.ndarray, b: np.ndarray) -> float:
    return KDTree(b).query(a)[0].mean() + KDTree(a).query(b)[0].mean()


def pcu_pair(a: np.ndarray, b: np.ndarray) -> float:
    return point_cloud_utils.chamfer_distance(a, b)


class VoxelSearch:
    """Voxel descriptors (trilinear, square-rooted, cut by PCA), and a pykdtree rerank. pykdtree knows only L2."""

    def __init__(self, clouds: Iterable[np.ndarray], sample: list[np.ndarray], threads: int) -> None:
        everything = np.concatenate(sample)
        self._low, self._size = everything.min(axis=0), np.ptp(everything, axis=0).max()
        histograms = np.array([self._histogram(cloud) for cloud in sample])
        self._basis = np.linalg.svd(histograms - histograms.mean(axis=0), full_matrices=False)[2][:COMPONENTS].T
        self._descriptors = np.array([self._histogram(cloud) @ self._basis for cloud in clouds], np.float32)
        self._norms, self._pool = np.square(self._descriptors).sum(axis=1), ThreadPoolExecutor(threads)

    def _histogram(self, cloud: np.ndarray) -> np.ndarray:
        place = ((cloud[:: len(cloud) // 2048 + 1] - self._low) / self._size * (SIDE - 1)).T.clip(0, SIDE - 1.001)
        cell = place.astype(int)
        x, y, z = np.stack([1 - place + cell, place - cell], axis=1)
        corners = (np.indices((2, 2, 2)).reshape(3, 8, 1) + cell[:, None]).transpose(1, 2, 0) @ (SIDE**2, SIDE, 1)
        weights = x[:, None, None] * y[:, None] * z
        return np.sqrt(np.bincount(corners.ravel(), weights.ravel(), SIDE**3) / place.shape[1]).astype(np.float32)

    def shortlist(self, query: np.ndarray, depth: int) -> np.ndarray:
        scores = self._norms - 2 * self._descriptors @ (self._histogram(query) @ self._basis)
        rows = np.argpartition(scores, min(depth, len(scores) - 1))[:depth]
        return rows[np.argsort(scores[rows])]

    def rerank(self, query: np.ndarray, clouds: list[np.ndarray]) -> list[float]:
        tree = KDTree(query)  # Built once for all candidates.
        return list(
            self._pool.map(lambda cloud: KDTree(cloud).query(query)[0].mean() + tree.query(cloud)[0].mean(), clouds)
        )
