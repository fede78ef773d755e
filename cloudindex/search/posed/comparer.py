"""The stages of a search under the best pose."""

from dataclasses import replace
from functools import partial

import numpy as np

from cloudindex.base.cached import cached_property
from cloudindex.search.candidates import ESTIMATE_REACH
from cloudindex.search.collection import Collection
from cloudindex.search.comparer import TOLERANCE, Comparer
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.posed.effort import COPIES, DEEP, DEEP_VIEWS, USUAL, VIEWS
from cloudindex.search.posed.hypotheses import Hypotheses
from cloudindex.search.posed.refine import VALUE, VARIANCE
from cloudindex.search.screen import ScreenStep, build_screen
from cloudindex.search.spatial.comparer import SpatialComparer
from cloudindex.search.spatial.prepare import restore

LATE = 0.15  # The share of a step's best that may come from the end of its list. Poses are not proven anyway.
HALVES = 0.75  # Two samplings of a surface are about this share as far apart as the halves of one.
GAIN = 1.1  # Later levels are not expected to lower an estimate by more than this factor.
_step = partial(ScreenStep, in_units=False, late=LATE, audited=4)


class PosedComparer(Comparer):
    """A `Comparer` that moves each stored cloud onto the query.

    The first levels of refinement are steps of its screen, the later ones its rounds of estimates.
    """

    def __init__(
        self,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        metric: int,
        seed: int,
        parameters: SearchParameters,
    ) -> None:
        self._effort = DEEP if parameters.deep else USUAL if parameters.radius is None else COPIES
        if not parameters.backward and parameters.radius is None:
            self._effort = DEEP_VIEWS if parameters.deep else VIEWS
        self._points, self._seed = points, seed
        self._hypotheses = Hypotheses(collection, points, metric, parameters, self._effort)
        super().__init__(collection, rows, points, self._hypotheses.record, metric, parameters)
        self._unmoved: set[int] = set()
        """The measured clouds that are best as they lie."""

    @cached_property
    def _plain(self) -> SpatialComparer:
        """The same query without alignment."""
        parameters = replace(self.parameters, exact=self.parameters.radius is not None)
        return SpatialComparer(self.collection, self.rows, self._points, self.metric, self._seed, parameters)

    def screen_steps(self) -> list[ScreenStep]:
        """Invariants, signatures, a preview, poses from the probes, then poses from a few points."""
        starts, (signed, previewed, coarse, fine) = self._hypotheses.starts, self._effort.depths
        if self._effort.placings:
            return self._view_steps()
        # Clouds that are near as they lie pass the first two steps, whatever their principal frames say.
        favoured = np.zeros(self.rows[-1] + 1, bool)
        if self.parameters.alignment and self.parameters.alignment.allows_identity and len(self.rows) > previewed:
            favoured[build_screen(self._plain.screen_steps()[:1], self.rows, 1).best(2 * self.parameters.depth)[0]] = (
                True
            )
        everywhere = int(len(self.rows) / self.parameters.fraction)
        return [
            _step(lambda rows, _: starts.by_invariants(rows) - 1e9 * favoured[rows]),
            _step(lambda rows, _: starts.by_signature(rows) - 1e9 * favoured[rows], signed + everywhere // 10, 2),
            _step(lambda rows, _: self._hypotheses.preview(rows), previewed, 1),
            _step(lambda rows, _: self._hypotheses.refine(rows, self._effort.coarse)[:, VALUE], coarse, 1),
            _step(lambda rows, _: self._hypotheses.refine(rows, self._effort.screened)[:, VALUE], fine, 1),
        ]

    def _view_steps(self) -> list[ScreenStep]:
        """A quick placing in every cloud, a thorough one, then poses from a few points.

        The lists never grow, as they would without end for a bare plane, which fits most clouds alike.
        """
        # With a free scale far more clouds fit a table about as well.
        factor = 3 if self.parameters.alignment and self.parameters.alignment.scale else 1
        placed, fine = (factor * depth for depth in self._effort.depths[2:])
        placed += int(len(self.rows) / self.parameters.fraction) // 50
        return [
            ScreenStep(lambda rows, _: self._hypotheses.preview(rows), audited=0),
            _step(lambda rows, _: self._hypotheses.refine(rows, 0)[:, VALUE], placed, 2, late=1, audited=0),
            _step(lambda rows, _: self._hypotheses.refine(rows, 1)[:, VALUE], fine, 1, late=1, audited=0),
            _step(lambda rows, _: self._hypotheses.refine(rows, 2)[:, VALUE], fine // 2, 1, late=1, audited=0),
        ]

    def longest_list(self) -> float:
        return self.parameters.depth if self._effort.placings else np.inf

    def rounds(self, rows: np.ndarray) -> list[int]:
        """The samples asked for, or else those of the screen's last level and of the later ones."""
        levels = self._effort.levels[self._effort.screened - 1 :]
        return [self.parameters.samples] if self.parameters.samples else [level.samples for level in levels]

    def estimate(self, rows: np.ndarray, samples: int) -> tuple[np.ndarray, np.ndarray]:
        """The distances at the last level that takes at most this many samples."""
        later = sum(level.samples <= samples for level in self._effort.levels[self._effort.screened :])
        best = self._hypotheses.refine(rows, self._effort.screened + later)
        return best[:, VALUE], best[:, VARIANCE]

    def measure(self, rows: np.ndarray) -> np.ndarray:
        """Exact distances under the best poses found, or as the clouds lie if that is no worse."""
        distances = self._hypotheses.measure(rows)
        (places,) = self._hypotheses.may_stay(rows).nonzero()
        if len(places):
            own, plain = rows[places], self._plain
            limits = distances[places] * (1 + TOLERANCE) + self.rounding_error(own, distances[places])
            reach = limits + plain.rounding_error(own, limits)
            found = plain.measure_within(own, np.zeros((len(own), 2)), reach)
            for place in np.flatnonzero(found <= reach):
                (value,) = plain.correct_rounding(own[[place]], found[[place]])
                if value <= limits[place]:
                    distances[places[place]] = value
                    self._unmoved.add(int(own[place]))
        return distances

    def within(self, limit: float, skip: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The clouds found within `limit`. The lists grow for as long as the last one's second half has any."""
        starts, (signed, previewed, coarse, fine) = self._hypotheses.starts, self._effort.depths
        steps = [
            _step(lambda rows, _: starts.by_invariants(rows)),
            _step(lambda rows, _: starts.by_signature(rows), signed, 4),
        ]
        ranking, found = build_screen(steps, np.setdiff1d(self.rows, skip, assume_unique=True), 1), dict[int, float]()
        # Until its pose is all but exact, a copy is as far as another sampling of its surface.
        spacing = HALVES * self.distance(self._points[::2], self._points[1::2]) if self.count > 1 else 0
        while True:
            listed = ranking.best(previewed)[0]
            best = self._best(listed, self._hypotheses.preview(listed), coarse)
            best = self._best(best, self._hypotheses.refine(best, self._effort.coarse)[:, VALUE], fine)
            hopeful = self._reaching(
                np.union1d(best, np.fromiter(self._hypotheses.copies(listed), np.int64)), limit, spacing
            )
            fresh = np.setdiff1d(hopeful, list(found))
            found.update(zip(fresh.tolist(), self.measure(fresh).tolist(), strict=True))
            near = [row for row, distance in found.items() if distance <= limit * GAIN]
            if len(best) < fine or not np.isin(best[fine // 2 :], near).any():
                break
            previewed, coarse, fine = max(previewed, 8 * fine), max(coarse, 4 * fine), 2 * fine
        if self.parameters.alignment and self.parameters.alignment.allows_identity:
            lying = self._plain.within(limit, np.union1d(skip, np.fromiter(found, np.int64)))[0]
            found.update(zip(lying.tolist(), self.measure(lying).tolist(), strict=True))
        rows, distances = np.array(list(found), np.int64), np.array(list(found.values()))
        close = distances <= limit * (1 + TOLERANCE) + self.rounding_error(rows, limit)
        return rows[close], distances[close]

    @staticmethod
    def _best(rows: np.ndarray, scores: np.ndarray, count: int) -> np.ndarray:
        return rows[scores.argsort(kind="stable")[:count]]

    def _reaching(self, rows: np.ndarray, limit: float, spacing: float) -> np.ndarray:
        """Those of the rows that in every round are within `spacing`, or whose error bars reach the limit."""
        for samples in self.rounds(rows)[:-1]:
            values, variances = self.estimate(rows, samples)
            rows = rows[(values - ESTIMATE_REACH * np.sqrt(variances) <= limit * GAIN) | (values <= spacing)]
        return rows

    def transforms(self, rows: np.ndarray) -> np.ndarray:
        centres, matrices, shifts = self._hypotheses.poses(rows)
        transforms = np.tile(np.eye(4), (len(rows), 1, 1))
        moved = np.array([row not in self._unmoved for row in rows.tolist()], bool)
        shifts = shifts + self._hypotheses.origin - (matrices @ centres[:, :, None])[:, :, 0]
        transforms[moved, :3, :3], transforms[moved, :3, 3] = matrices[moved], shifts[moved]
        return transforms

    def point_rounding(self, rows: np.ndarray) -> np.ndarray:
        """Moving a point rounds it, by a share of its distance from the origin, and enlarges its residual."""
        scales = np.linalg.norm(self._hypotheses.poses(rows)[1][:, 0], axis=1)
        stored_reach, residual = self.collection.column("rounding")[rows].T * scales
        reach = stored_reach + self._record["rounding"][0, 0]
        return residual + reach * 2.0**-24 + (reach < 1e-9) * 1e-16

    def precise_pair(self, row: int) -> tuple[np.ndarray, np.ndarray]:
        if row in self._unmoved:
            return self._plain.precise_pair(row)
        (centre,), (matrix,), (shift,) = self._hypotheses.poses(np.array([row]))
        placed = restore(self.collection.record(row), 3, about=centre) @ matrix.T + shift
        dimension = self._points.shape[1]
        return self._points - self._hypotheses.origin[:dimension], placed[:, :dimension]
