"""The search for a cloud's copies in any pose. They stand out early, so it is far shorter than that for neighbours."""

from functools import partial
from typing import NamedTuple

import numpy as np

from cloudindex.poses.comparer import LATER_GAIN, PosedComparer
from cloudindex.poses.generators import Generator
from cloudindex.poses.generators.all_rotations import AllRotations
from cloudindex.poses.generators.copies import Copies
from cloudindex.poses.generators.frames import AsStored, PrincipalFrames
from cloudindex.poses.generators.landmarks import Landmarks
from cloudindex.poses.generators.signatures import Signatures
from cloudindex.poses.generators.symmetries import Symmetries
from cloudindex.poses.hypotheses import Filter, Plan, Stage
from cloudindex.poses.plans import CLOSE, PREVIEW, ROTATIONS, ROUGH, STARTS, completed, for_whole
from cloudindex.poses.problem import Problem
from cloudindex.search.backend import Backend
from cloudindex.search.collection import Collection
from cloudindex.search.parameters import SearchParameters

FIRST_LISTED = 4  # The list doubles for as long as its second half has a copy.
# Among 10,000 clouds of 1,024 points, a resampled copy is one of the first 4 by harmonics in 98% of all cases, and
# one of the first 32 in 99.8%. The former are refined in any case, and the others if their probes fit best.
LIKELIEST, PREVIEWED = 4, 32
SCREENED_SHARE = 0.15  # Without harmonics: of the lists of a search for neighbours.
TWINS_ONLY = 0.8  # No other sampling comes within this share of the usual distance between two.


class Suspects(NamedTuple):
    """What is known before any pose is tried."""

    resampled: float
    """The distance between two samplings of the query's surface."""
    ranked: np.ndarray | None = None
    """The rows that may be copies, likeliest first, unless any may be."""
    any_near_as_stored: bool = True
    has_slack: bool = False
    """Whether the radius lies so far beyond what is listed that it covers the gain of the last stage."""


class CopyComparer(PosedComparer):
    """A `PosedComparer` that is only asked for the clouds within its radius."""

    _first_listed = FIRST_LISTED

    def __init__(
        self,
        backend: Backend,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        parameters: SearchParameters,
        suspects: Suspects,
    ) -> None:
        self._resampled, self._any_near_as_stored = suspects.resampled, suspects.any_near_as_stored
        self._last_gain = 0.0 if suspects.has_slack else LATER_GAIN
        super().__init__(backend, collection, rows, points, parameters, partial(for_copies, suspects=suspects))


def for_copies(problem: Problem, suspects: Suspects) -> Plan:
    """The plan for wholes, with short lists that do not grow."""
    signatures, symmetries, copies = Signatures(problem, ROTATIONS), Symmetries(problem), Copies(problem)
    all_rotations = AllRotations(problem, signatures, symmetries)
    # Symmetries find a pose in which the surfaces meet, which is not enough for the points to.
    needs_twins = problem.parameters.reach < TWINS_ONLY * suspects.resampled
    rough: tuple[Generator, ...] = (copies, *[symmetries] * (not needs_twins), all_rotations, Landmarks(problem))
    exempt = all_rotations.apply_to, copies.are_possible  # Probes cannot tell a copy from a twin.
    if suspects.ranked is not None:
        ranks = np.zeros(len(problem.rows))
        ranks[problem.rows.searchsorted(suspects.ranked)] = range(len(suspects.ranked))
        filters = [Filter(lambda rows: ranks[problem.rows.searchsorted(rows)])]
        starts = PrincipalFrames(problem, signatures, range(STARTS)), AsStored(problem)
        likeliest = (*exempt, lambda rows: filters[0].score(rows) < LIKELIEST)
        stages = [Stage(PREVIEW._replace(kept=2), starts, PREVIEWED, likeliest)]
    else:
        whole = for_whole(problem, 1, signatures, symmetries)
        filters = [step._replace(clouds=step.clouds * SCREENED_SHARE, exempt=exempt[:1]) for step in whole.filters]
        stages = [
            stage._replace(clouds=stage.clouds and stage.clouds * SCREENED_SHARE, exempt=exempt)
            for stage in whole.stages
            if stage.refinement.on_probes
        ]
    return completed(Plan(filters, [*stages, Stage(ROUGH, rough, 0), Stage(CLOSE)], (symmetries.settled,)))
