"""Finds a crop's floor and walls: wide planes that have all the rest on one side."""

import numpy as np

SAMPLED = 800  # Points that judge the planes.
TRIED = 300
LEAST_SHARE = 0.025  # Of the points, for a plane that stands square to the up axis or to a plane that is known.
LEAST_FREE_SHARE = 0.08  # For one of which nothing says how it should stand.
SQUARE = 0.15  # The greatest cosine between directions that are square to each other.
BEHIND = 0.03  # The share of the points that may lie behind such a plane.
WIDE = 0.55  # Its least size, as a share of the crop's. It reaches the rim, which a flat spot on an object does not.
FACING = 0.8  # The least cosine between its normal and those of its points.


def fitted_plane(points: np.ndarray) -> np.ndarray:
    """A unit normal, and the offset along it."""
    normal = np.linalg.eigh(np.cov(points.T))[1][:, 0]
    return np.append(normal, normal @ points.mean(axis=0))


def heights_over(planes: np.ndarray, points: np.ndarray) -> np.ndarray:
    """As (planes, points)."""
    return planes[:, :3] @ points.T - planes[:, 3:]


def _through_triples(points: np.ndarray, normals: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Planes through three points that face alike. One point's own normal is too rough for a whole floor."""
    first = rng.integers(len(points), size=TRIED)
    are_alike = np.abs(normals[first] @ normals.T) > FACING
    second, third = ((are_alike * rng.random(are_alike.shape, np.float32)).argmax(axis=1) for _ in range(2))
    across = np.cross(points[second] - points[first], points[third] - points[first]).astype(np.float64)
    across /= np.linalg.norm(across, axis=1, keepdims=True) + 1e-300
    return np.column_stack([across, (across * points[first]).sum(axis=1)])


class _Judge:
    """Scores planes on a sample of the points."""

    def __init__(self, points: np.ndarray, normals: np.ndarray, thickness: float, up: np.ndarray | None) -> None:
        self.points = points
        self.normals = normals
        self.found = np.empty((0, 4))
        self._thickness = thickness
        self._up = up

    @property
    def is_left(self) -> np.ndarray:
        return (np.abs(heights_over(self.found, self.points)) > self._thickness).all(axis=0)

    def members(self, planes: np.ndarray) -> np.ndarray:
        is_near = np.abs(heights_over(planes, self.points)) < self._thickness
        return is_near & (np.abs(planes[:, :3] @ self.normals.T) > FACING) & self.is_left

    def scores(self, planes: np.ndarray) -> np.ndarray:
        """Higher for more points that are spread wider, and 0 for what is no floor or wall. Turns them to the rest."""
        heights = heights_over(planes, self.points)
        below, above = ((sign * heights > 2 * self._thickness).mean(axis=1) for sign in (-1, 1))
        planes[below > above] *= -1
        members = self.members(planes).astype(np.float32)
        counts = members.sum(axis=1)
        means = members @ self.points / counts.clip(1)[:, None]
        variances = members @ np.square(self.points).sum(axis=1) / counts.clip(1) - np.square(means).sum(axis=1)
        widths = np.sqrt(variances.clip(0) / self.points.var(axis=0).sum())
        is_square = (np.abs(planes[:, :3] @ self.found[:, :3].T) < SQUARE).all(axis=1)
        least = LEAST_SHARE if len(self.found) else LEAST_FREE_SHARE
        if self._up is not None:
            least = LEAST_SHARE
            is_square &= (planes[:, :3] @ self._up > 1 - SQUARE**2) | (np.abs(planes[:, :3] @ self._up) < SQUARE)
        is_backdrop = is_square & (np.minimum(below, above) < BEHIND) & (widths > WIDE)
        return counts * widths**2 * (is_backdrop & (counts > max(least * len(self.points), 5)))


def find_backdrop(
    points: np.ndarray, normals: np.ndarray, thickness: float, up: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """Up to three planes, each with its normal toward the rest of the crop."""
    sample = rng.permutation(len(points))[:SAMPLED]
    judge = _Judge(points[sample], normals[sample], thickness, up)
    while len(judge.found) < 3 and (is_left := judge.is_left).any():
        planes = _through_triples(judge.points[is_left], judge.normals[is_left], rng)
        scores = judge.scores(planes)
        if not scores.any():
            break
        best = planes[[scores.argmax()]]
        refitted = fitted_plane(judge.points[judge.members(best)[0]])[None]
        judge.found = np.vstack([judge.found, refitted if judge.scores(refitted)[0] else best])
    return judge.found
