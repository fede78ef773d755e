"""Chooses the generators and the stages of a search for poses.

`python -m tools.sensitivity` shows what halving or doubling each tuned number here and in `alignment` does.
"""

from collections.abc import Callable, Sequence
from functools import cache, partial
from typing import NamedTuple

import numpy as np

from cloudindex.search.posed.generators import Generator
from cloudindex.search.posed.generators.all_rotations import AllRotations
from cloudindex.search.posed.generators.boxes import Whole
from cloudindex.search.posed.generators.coincidence import Coincidence
from cloudindex.search.posed.generators.copies import Copies
from cloudindex.search.posed.generators.frames import AsStored, PrincipalFrames
from cloudindex.search.posed.generators.landmarks import Landmarks
from cloudindex.search.posed.generators.pairs import Overlaps, PairSettings, PointPairs
from cloudindex.search.posed.generators.part import Part, prepare_part
from cloudindex.search.posed.generators.parts import CloudsInQuery, Perturbations, Placer, QueryInClouds, glances
from cloudindex.search.posed.generators.placing import PlacingSettings
from cloudindex.search.posed.generators.symmetries import Symmetries, SymmetriesAgain
from cloudindex.search.posed.problem import Problem
from cloudindex.search.posed.refine import Refinement
from cloudindex.search.posed.signatures import Signatures

ByRow = Callable[[np.ndarray], np.ndarray]
Placings = Callable[[PlacingSettings, Sequence[Generator]], Placer]

# More samples rank better and end nearer, and take longer. Fewer make the screen's lists grow.
PREVIEW = Refinement(samples=48, kept=5, on_probes=True)
ON_PROBES = Refinement(samples=128, on_probes=True)
ROUGH = Refinement(samples=128)
CLOSE = Refinement(samples=320, kept=2)
OVERLAPPING = Refinement(samples=384, kept=3)  # Only the few samples in the overlap tell poses apart.
CLOSER = Refinement(samples=640, kept=2)
FINAL = Refinement(samples=1024, iterations=6, kept=1)

ROTATIONS = 96  # Under which signatures are compared. More suit round and square shapes, and slow that step.
PREVIEWED_STARTS = 2  # More of these two find more poses, at the cost of the two longest lists.
STARTS = 6

QUICK_PLACING = PlacingSettings(rotations=12, shifts=2, scales=1, fitted=3, steps=3, kept=1)
THOROUGH_PLACING = PlacingSettings(rotations=64, shifts=3, scales=2, fitted=10, steps=8, kept=3)
DEEP_PLACING = PlacingSettings(rotations=500, shifts=5, scales=3, fitted=32, steps=12, kept=16)

# Of the part's size. Boxes say little of trees or rocks, so a glance is trusted only if it leads to a cloud this near.
# More loses their models, and less places a noisy scan in every cloud.
CLOSE_FIT = 0.035

PATCHES = 500  # Of the query. More find smaller overlaps, and the votes cost their cube.
QUICK_PAIRS = PairSettings(references=0.04, winners=1, fitted=2, kept=1)
THOROUGH_PAIRS = PairSettings(references=0.25, winners=1, fitted=8, kept=3)
DEEP_PAIRS = PairSettings(references=0.6, winners=2, fitted=50, kept=8)
TIGHT_CUTOFF = 0.125  # Of the query's size. Below it, a pose in which the surfaces coincide wins over a nearer one.
MILD_CUTOFF = 0.3  # Of the query's size. Beyond it most points of a like shape count, so shapes compare as wholes.

# The clouds that each step scores beyond those that it passes on. More lose fewer neighbours, and take longer.
SIGNED = 3000
PREVIEWED = 500
STARTED = 110
QUICKLY_PLACED = 3000
PLACED = 430
PLACED_AND_SAMPLED = 100
PAIRED = 250
PAIRED_SHARE = 0.05
DEEPLY_PLACED = 30  # Up to this many, parts get the deep search. That takes as long as a search of thousands.
SIGNED_SHARE = 0.1  # Of the collection, on top of those.
PLACED_SHARE = 0.02
WITH_SCALE = 3.0  # Lengthens the lists of a part, which then fits far more clouds about as well.
DEPTH = 2  # How many times more samples, iterations and poses the deep search takes. Its lists take the square.


class Filter(NamedTuple):
    """A step of the screen that needs no refined pose."""

    score: ByRow
    clouds: float = 0
    """How many more it scores than it passes on. The first step scores all."""
    exempt: ByRow | None = None
    """Tells the rows that pass whatever they score."""
    good_enough: float | None = None
    """If given, its list grows until some cloud scores as well as this, and while its end supplies good clouds."""


class Stage(NamedTuple):
    """Adds the poses of some generators to those that the stage before kept, and refines them all."""

    refinement: Refinement
    generators: tuple[Generator, ...] = ()
    clouds: float | None = None
    """If it is a step of the screen, how many more it scores than it passes on. Later stages give the estimates."""
    exempt: ByRow | None = None
    settles: ByRow | None = None
    """Tells the rows for which the generators' poses are final. Refining would drag them toward more overlap."""


class Plan(NamedTuple):
    """A whole search."""

    filters: list[Filter]
    stages: list[Stage]
    lists_grow: bool
    """Whether a list is lengthened when its end supplies some of the best clouds."""
    unrefined: tuple[Generator, ...] = ()
    """Their poses are measured exactly as they are, beside those that the last stage kept."""


def plan_for(problem: Problem, rows: np.ndarray, is_near_as_stored: ByRow) -> Plan:
    """The plan of a search among some rows."""
    parameters = problem.parameters
    clouds = round(len(rows) / parameters.fraction)
    is_whole = parameters.objective.forward and parameters.objective.backward
    is_overlap = parameters.objective.metric.reach < MILD_CUTOFF * problem.size
    is_deep = parameters.deep or ((is_overlap or not is_whole) and clouds <= DEEPLY_PLACED)
    depth = DEPTH if is_deep else 1
    symmetries = Symmetries(problem)
    if is_whole:
        plan = _for_whole_shape(problem, clouds, depth**2, symmetries, is_near_as_stored)
    else:
        plan = _for_part(problem, clouds, depth**2, symmetries, is_near_as_stored)
    if is_overlap:
        plan = _with_overlaps(plan, problem, rows, clouds, depth**2, is_near_as_stored)
    return completed(plan, problem, symmetries, depth)


def completed(plan: Plan, problem: Problem, symmetries: Symmetries, depth: int = 1) -> Plan:
    """A plan with the steps that end every search."""
    stages = [*plan.stages, Stage(FINAL)]
    stages = [stage._replace(refinement=_deepened(stage.refinement, depth)) for stage in stages]
    return plan._replace(stages=stages, unrefined=(SymmetriesAgain(problem, symmetries),))


def _for_whole_shape(
    problem: Problem, clouds: int, breadth: int, symmetries: Symmetries, is_near_as_stored: ByRow
) -> Plan:
    signatures = Signatures(problem, ROTATIONS * min(breadth, DEPTH))
    likeliest = PrincipalFrames(problem, signatures, range(PREVIEWED_STARTS * breadth))
    less_likely = PrincipalFrames(problem, signatures, range(likeliest.ranks.stop, STARTS * breadth))
    all_rotations = AllRotations(problem, signatures, symmetries)
    # Principal frames can differ between clouds that are near as they lie.
    exempt = any_of(all_rotations.apply_to, is_near_as_stored)
    return Plan(
        filters=[
            Filter(signatures.by_invariants, exempt=exempt),
            Filter(signatures.by_signature, (SIGNED + SIGNED_SHARE * clouds) * breadth, exempt),
        ],
        stages=[
            Stage(PREVIEW, (likeliest, AsStored(problem)), PREVIEWED * breadth, all_rotations.apply_to),
            Stage(PREVIEW, (less_likely,)),
            Stage(ON_PROBES, (), STARTED * breadth, all_rotations.apply_to),
            Stage(ROUGH, (Copies(problem), symmetries, all_rotations), 0),
            Stage(CLOSE, (Landmarks(problem),)),
        ],
        lists_grow=True,
    )


def any_of(*tests: ByRow) -> ByRow:
    """Tells the rows that pass one of some tests."""
    return lambda rows: np.logical_or.reduce([test(rows) for test in tests])


def _for_part(problem: Problem, clouds: int, breadth: int, symmetries: Symmetries, is_near_as_stored: ByRow) -> Plan:
    length = breadth * (WITH_SCALE if problem.alignment.scale else 1)
    placings, axes, part = _placings(problem)
    signatures = Signatures(problem, ROTATIONS * breadth // 2)
    likeliest = PrincipalFrames(problem, signatures, range(breadth)), AsStored(problem)
    likely = PrincipalFrames(problem, signatures, range(PREVIEWED_STARTS * breadth)), AsStored(problem)
    is_deep = breadth > 1
    first = placings(THOROUGH_PLACING if is_deep else QUICK_PLACING, likeliest)
    second = placings(DEEP_PLACING if is_deep else _affordable_placing(clouds), likely)
    filters = [Filter(first.distances), Filter(second.remembered_distances, PLACED * length + PLACED_SHARE * clouds)]
    # In any rotation a glance takes a third of the time of a placing, and loses too many clouds.
    if part and problem.alignment.turning(stored=False).axes < 3 and clouds > 2 * QUICKLY_PLACED * length:
        filters[:1] = [
            Filter(partial(glances, problem, part), exempt=is_near_as_stored),
            Filter(first.distances, QUICKLY_PLACED * length, good_enough=CLOSE_FIT * part.size),
        ]
    return Plan(
        filters=filters,
        stages=[
            Stage(ROUGH, (second, *likely) if is_deep else (second,), PLACED_AND_SAMPLED * length),
            Stage(ROUGH, (Perturbations(problem, axes), symmetries), PLACED_AND_SAMPLED * length / 2),
            Stage(CLOSE),
        ],
        lists_grow=False,  # They would without end for a bare plane, which fits most clouds alike.
    )


def _placings(problem: Problem) -> tuple[Placings, np.ndarray, Part | None]:
    """What places the parts in the wholes, the query's plane axes, and the query if it is the part."""
    objective = problem.parameters.objective
    if objective.forward:
        part = prepare_part(problem.points, problem.alignment, objective.metric.reach, problem.parameters.seed)
        return partial(QueryInClouds, problem, part=part), part.axes, part
    whole = Whole(problem)
    return partial(CloudsInQuery, problem, whole=whole), whole.target.boxes.axes[0], None


def _with_overlaps(
    plan: Plan, problem: Problem, rows: np.ndarray, clouds: int, breadth: int, is_near_as_stored: ByRow
) -> Plan:
    """Adds point pairs. The clouds that overlap most, by those or as they lie, pass the steps that compare wholes."""
    parameters = problem.parameters
    overlaps = Overlaps(problem, PATCHES * min(breadth, DEPTH))
    pairs = partial(
        PointPairs, problem, others=(AsStored(problem),), overlaps=overlaps, backward=parameters.objective.backward
    )
    quick = pairs(QUICK_PAIRS)
    thorough = pairs(DEEP_PAIRS if breadth > 1 else THOROUGH_PAIRS)

    @cache
    def leaders() -> np.ndarray:
        listed = least_rows(
            rows, quick.distances, int((PAIRED + PAIRED_SHARE * clouds) * parameters.fraction) + parameters.depth
        )
        return least_rows(listed, thorough.remembered_distances, parameters.depth)

    def or_leader(exempt: ByRow | None) -> ByRow:
        return any_of(lambda own: np.isin(own, leaders()), is_near_as_stored, *filter(None, [exempt]))

    # The stages before have drawn the stored pose toward the one in which the wholes fit best.
    paired = Stage(OVERLAPPING, (thorough, AsStored(problem)), 0)
    if parameters.objective.metric.reach < TIGHT_CUTOFF * problem.size:
        coincidence = Coincidence(problem, overlaps, thorough)
        paired = paired._replace(generators=(coincidence, AsStored(problem)), settles=coincidence.stands_alone)
    *screening, last = plan.stages
    return Plan(
        filters=[step._replace(exempt=or_leader(step.exempt)) for step in plan.filters],
        stages=[
            *(stage._replace(exempt=or_leader(stage.exempt)) for stage in screening),
            paired,
            last._replace(refinement=CLOSER),
        ],
        lists_grow=False,
    )


def least_rows(rows: np.ndarray, score: ByRow, count: int) -> np.ndarray:
    """The rows with the least scores, in the order of their numbers. If all are wanted, none is scored."""
    return rows if len(rows) <= count else np.sort(rows[score(rows).argsort(kind="stable")[:count]])


def _affordable_placing(clouds: int) -> PlacingSettings:
    """Fewer clouds get more of the time each. Rods and wires, which have no planes to go by, need that."""
    share = np.interp(np.log(clouds), np.log([DEEPLY_PLACED, PLACED]), [1, 0])
    pairs = zip(THOROUGH_PLACING, DEEP_PLACING, strict=True)
    return PlacingSettings(*(round(usual * (deep / usual) ** share) for usual, deep in pairs))


def _deepened(refinement: Refinement, depth: int) -> Refinement:
    samples = refinement.samples * (1 if refinement.on_probes else depth)
    return refinement._replace(
        samples=samples,
        iterations=refinement.iterations * depth,
        kept=refinement.kept * depth,
        leniency=refinement.leniency * depth * samples / refinement.samples,
    )
