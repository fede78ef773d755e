"""Generators that also score each cloud, and so can screen."""

from collections.abc import Callable, Sequence

import numpy as np

from cloudindex.poses.generators import Generator
from cloudindex.poses.geometry.pose import POSE_SIZE


class Placer:
    """`fill(rows, others, poses, distances)` places some rows. The poses of `others` compete with its own."""

    def __init__(self, fill: Callable[..., None], others: Sequence[Generator], kept: int, clouds_a_call: int) -> None:
        self._fill = fill
        self._others = others
        self._kept = kept
        self._clouds_a_call = clouds_a_call
        self._known: dict[int, np.ndarray] = {}

    def distances(self, rows: np.ndarray) -> np.ndarray:
        """The rough distance under each row's best pose."""
        return self._place(rows)[1]

    def remembered_distances(self, rows: np.ndarray) -> np.ndarray:
        """Like `distances`, for a short list whose poses will be asked for."""
        poses, distances = self._place(rows)
        self._known.update(zip(rows.tolist(), poses, strict=True))
        return distances

    def poses(self, rows: np.ndarray, best: np.ndarray) -> np.ndarray:
        if unknown := [row for row in rows.tolist() if row not in self._known]:
            self.remembered_distances(np.array(unknown))
        return np.array([self._known[row] for row in rows.tolist()])

    def _place(self, rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        poses, distances = np.empty((len(rows), self._kept, POSE_SIZE)), np.empty(len(rows))
        for start in range(0, len(rows), self._clouds_a_call):
            run = slice(start, start + self._clouds_a_call)
            others = np.hstack([other.poses(rows[run], np.empty(0)) for other in self._others])
            self._fill(rows[run], others, poses[run], distances[run])
            failed = distances[run] == np.inf  # A single point has neither a scale to fit by nor a normal.
            poses[run][failed, 0] = others[failed, 0]
        return poses, distances
