"""The search for a cloud's copies in any pose. They stand out early, so it is far shorter than that for neighbours."""

from typing import NamedTuple

import numpy as np

from cloudindex.search.collection import Collection
from cloudindex.search.parameters import SearchParameters
from cloudindex.search.posed import plan as plans
from cloudindex.search.posed.comparer import PosedComparer
from cloudindex.search.posed.generators import Generator
from cloudindex.search.posed.generators.all_rotations import AllRotations
from cloudindex.search.posed.generators.copies import Copies
from cloudindex.search.posed.generators.frames import AsStored, PrincipalFrames
from cloudindex.search.posed.generators.landmarks import Landmarks
from cloudindex.search.posed.generators.symmetries import Symmetries
from cloudindex.search.posed.plan import CLOSE, ON_PROBES, PREVIEW, ROUGH, STARTS, Filter, Plan, Stage
from cloudindex.search.posed.signatures import Signatures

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


class CopyComparer(PosedComparer):
    """A `PosedComparer` that is only asked for the clouds within its radius."""

    _first_listed = FIRST_LISTED

    def __init__(
        self,
        collection: Collection,
        rows: np.ndarray,
        points: np.ndarray,
        seed: int,
        parameters: SearchParameters,
        suspects: Suspects,
    ) -> None:
        self._resampled, self._ranked, self._any_near_as_stored = suspects
        super().__init__(collection, rows, points, seed, parameters)

    def _choose_plan(self) -> Plan:
        problem = self._problem
        signatures = Signatures(problem, plans.ROTATIONS)
        symmetries, copies = Symmetries(problem), Copies(problem)
        all_rotations = AllRotations(problem, signatures, symmetries)
        # Symmetries find a pose in which the surfaces meet, which is not enough for the points to.
        needs_twins = self.parameters.reach < TWINS_ONLY * self._resampled
        rough: tuple[Generator, ...] = (copies, *[symmetries] * (not needs_twins), all_rotations, Landmarks(problem))
        last = [Stage(ROUGH, rough, 0), Stage(CLOSE)]
        exempt = plans.any_of(all_rotations.apply_to, copies.are_possible)  # Probes cannot tell a copy from a twin.
        if self._ranked is not None:
            ranks = np.zeros(len(self.rows))
            ranks[self.rows.searchsorted(self._ranked)] = range(len(self._ranked))
            by_rank = Filter(lambda rows: ranks[self.rows.searchsorted(rows)])
            starts = PrincipalFrames(problem, signatures, range(STARTS)), AsStored(problem)
            exempt = plans.any_of(exempt, lambda rows: by_rank.score(rows) < LIKELIEST)
            first = Stage(PREVIEW._replace(kept=2), starts, PREVIEWED, exempt)
            return plans.completed(Plan([by_rank], [first, *last], lists_grow=False), problem, symmetries)
        likeliest = PrincipalFrames(problem, signatures, range(plans.PREVIEWED_STARTS))
        less_likely = PrincipalFrames(problem, signatures, range(likeliest.ranks.stop, STARTS))
        signed = plans.SIGNED + plans.SIGNED_SHARE * round(len(self.rows) / self.parameters.fraction)
        filters = [
            Filter(signatures.by_invariants, exempt=all_rotations.apply_to),
            Filter(signatures.by_signature, signed * SCREENED_SHARE, all_rotations.apply_to),
        ]
        stages = [
            Stage(PREVIEW, (likeliest, AsStored(problem)), plans.PREVIEWED * SCREENED_SHARE, exempt),
            Stage(PREVIEW, (less_likely,)),
            Stage(ON_PROBES, (), plans.STARTED * SCREENED_SHARE, exempt),
        ]
        return plans.completed(Plan(filters, stages + last, lists_grow=False), problem, symmetries)
