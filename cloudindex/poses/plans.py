"""The plans of all searches for poses: their filters, generators and stages.

| Plan | Runs for | Its poses come from |
|---|---|---|
| `for_whole` | Both directions | Principal axes, the query's symmetries, and the points of a copy |
| `for_part` | One direction | Placing the part's box in the whole's |
| `with_overlaps`, beside either | A `max_distance` under `MILD_CUTOFF` | The votes of point pairs |
| `from_guess` | `register` with a first guess, and to try the least motion | The guess alone |
| `for_crop`, then `for_hidden_crop` | `identify` | As `for_part`, and then from point pairs |
| `copies.comparer.for_copies` | `duplicates` | As `for_whole`, with far shorter lists |

`python -m tools.sensitivity` shows what each generator and each tuned number does.
"""

from collections.abc import Sequence
from functools import cache

import numpy as np

from cloudindex.kernels.vector import LANES
from cloudindex.poses.generators.all_rotations import AllRotations
from cloudindex.poses.generators.coincidence import Coincidence
from cloudindex.poses.generators.copies import Copies
from cloudindex.poses.generators.frames import AsStored, PrincipalFrames
from cloudindex.poses.generators.landmarks import Landmarks
from cloudindex.poses.generators.pairs import PairSettings, PointPairs
from cloudindex.poses.generators.parts import CloudsInQuery, Perturbations, QueryInClouds
from cloudindex.poses.generators.placing import PlacingSettings
from cloudindex.poses.generators.signatures import Signatures
from cloudindex.poses.generators.symmetries import Symmetries
from cloudindex.poses.hypotheses import ByRow, Filter, Plan, Stage
from cloudindex.poses.problem import Problem
from cloudindex.poses.refine import Refinement

# More samples rank better and end nearer, and take longer. Fewer make the screen's lists grow.
PREVIEW = Refinement(samples=48, steps=2, kept=5, on_probes=True)
ON_PROBES = Refinement(samples=128, steps=2, on_probes=True)
ROUGH = Refinement(samples=128)
CLOSE = Refinement(samples=320, kept=2, leniency=0.6)
OVERLAPPING = Refinement(samples=512, kept=3)  # Only the few samples in the overlap tell poses apart.
FINAL = Refinement(samples=1024, steps=12, kept=1)

ROTATIONS = 96  # Under which signatures are compared. More suit round and square shapes, and slow that step.
PREVIEWED_STARTS, STARTS = 2, 6  # More find more poses, at the cost of the two longest lists.

QUICK_PLACING = PlacingSettings(rotations=12, shifts=2, fitted=3, steps=3, kept=1)
UPRIGHT_PLACING = QUICK_PLACING._replace(rotations=16, fitted=2)  # Half of all, so principal axes add nothing.
THOROUGH_PLACING = PlacingSettings(rotations=64, shifts=3, fitted=10, steps=8, kept=3)
DEEP_PLACING = PlacingSettings(rotations=500, shifts=5, fitted=32, steps=12, kept=16)
# Bounding boxes rank irregular shapes poorly. So a glance's list grows until some cloud fits within this share of the
# part's size. More loses their models, and less places a noisy scan in every cloud.
CLOSE_FIT = 0.035
# Of the query's size. A table cannot tell the two faces of a board apart, and a piece of wire catches on its samples.
BOARD_SHIFT, SLIGHT_SHIFT = 0.06, 0.006

PATCHES = 500  # Of the query. More find smaller overlaps, and the votes cost their cube.
QUICK_PAIRS = PairSettings(references=0.04, winners=1, fitted=2, kept=1)
THOROUGH_PAIRS = PairSettings(references=0.25, winners=1, fitted=10, kept=3)
DEEP_PAIRS = PairSettings(references=0.6, winners=2, fitted=50, kept=8)
TIGHT_CUTOFF = 0.125  # Of the query's size. Below it, a pose in which the surfaces coincide wins over a nearer one.
MILD_CUTOFF = 0.3  # Of the query's size. Beyond it most points of a like shape count, so shapes compare as wholes.

# The clouds that each step scores beyond those that it passes on. More lose fewer neighbours, and take longer.
SIGNED, PREVIEWED, STARTED = 3000, 500, 110
QUICKLY_PLACED, PLACED, SAMPLED, PAIRED = 3000, 430, 100, 250
SIGNED_SHARE, PLACED_SHARE, PAIRED_SHARE = 0.1, 0.02, 0.05  # Of the collection, on top of those.
DEEPLY_PLACED = 30  # Up to this many, parts get the deep search. That takes as long as a search of thousands.
WITH_SCALE = 3.0  # Lengthens the lists of a part, which then fits far more clouds about as well.
DEPTH = 2  # How many times more samples, steps and poses the deep search takes. Its lists take the square.


def for_search(problem: Problem) -> Plan:
    """The plan that suits a search's options."""
    objective = problem.parameters.objective
    is_whole, is_overlap = objective.forward and objective.backward, _is_overlap(problem)
    is_deep = problem.parameters.deep or ((is_overlap or not is_whole) and problem.searched <= DEEPLY_PLACED)
    depth = DEPTH if is_deep else 1
    if is_whole:
        plan = for_whole(problem, depth, Signatures(problem, ROTATIONS * depth), Symmetries(problem))
    else:
        plan = for_part(problem, depth)
    return completed(with_overlaps(plan, problem, depth) if is_overlap else plan, depth)


def _is_overlap(problem: Problem) -> bool:
    return problem.parameters.objective.metric.reach < MILD_CUTOFF * problem.size


def completed(plan: Plan, depth: int = 1) -> Plan:
    """A plan with the stage that ends every search, and with all its stages made so much deeper."""

    def deepened(own: Refinement) -> Refinement:
        more = 1 if own.on_probes else depth
        return Refinement(
            own.samples * more, own.steps * depth, own.kept * depth, own.on_probes, own.leniency * depth * more
        )

    stages = [stage._replace(refinement=deepened(stage.refinement)) for stage in plan.stages]
    return plan._replace(stages=[*stages, Stage(deepened(FINAL)._replace(steps=FINAL.steps))])


def for_whole(problem: Problem, depth: int, signatures: Signatures, symmetries: Symmetries) -> Plan:
    """For a query that is like the clouds as a whole."""
    breadth = depth**2
    likeliest = PrincipalFrames(problem, signatures, range(PREVIEWED_STARTS * breadth))
    less_likely = PrincipalFrames(problem, signatures, range(likeliest.ranks.stop, STARTS * breadth))
    all_rotations = AllRotations(problem, signatures, symmetries)
    # Principal frames can differ between clouds that are near as they lie.
    exempt = all_rotations.apply_to, problem.is_near_as_stored
    return Plan(
        filters=[
            Filter(signatures.by_invariants, exempt=exempt),
            Filter(signatures.by_signature, (SIGNED + SIGNED_SHARE * problem.searched) * breadth, exempt),
        ],
        stages=[
            Stage(PREVIEW, (likeliest, AsStored(problem)), PREVIEWED * breadth, exempt[:1]),
            Stage(PREVIEW, (less_likely,)),
            Stage(ON_PROBES, (), STARTED * breadth, exempt[:1]),
            Stage(ROUGH, (Copies(problem), symmetries, all_rotations), 0),
            Stage(CLOSE, (Landmarks(problem),)),
        ],
        finishers=(symmetries.settled,),
        lists_grow=True,
    )


def for_part(problem: Problem, depth: int, outlines: Sequence[np.ndarray] = ()) -> Plan:
    """For clouds of which one in each pair may be a part of the other. Its lists would grow without end for a plane."""
    breadth, clouds, symmetries = depth**2, problem.searched, Symmetries(problem)
    length = breadth * (WITH_SCALE if problem.alignment.scale else 1)
    placing = QueryInClouds(problem, outlines) if problem.parameters.objective.forward else CloudsInQuery(problem)
    signatures = Signatures(problem, ROTATIONS * breadth // 2)
    likeliest = PrincipalFrames(problem, signatures, range(breadth)), AsStored(problem)
    likely = PrincipalFrames(problem, signatures, range(PREVIEWED_STARTS * breadth)), AsStored(problem)
    is_upright = problem.turning.axes < 3
    quick = (UPRIGHT_PLACING, [AsStored(problem)]) if is_upright else (QUICK_PLACING, likeliest)
    first = placing.placer(THOROUGH_PLACING, likeliest) if depth > 1 else placing.placer(*quick)
    second = placing.placer(DEEP_PLACING if depth > 1 else _affordable_placing(clouds), likely)
    # A round of shifts mends one axis, and a pose may lie on the wrong faces along two.
    again = Perturbations(problem, placing.axes, BOARD_SHIFT, multiples=(1, -1))
    filters = [Filter(first.distances)]
    # In any rotation a glance takes a third of the time of a placing, and loses too many clouds.
    if isinstance(placing, QueryInClouds) and is_upright and clouds > 2 * QUICKLY_PLACED * length:
        glance = Filter(placing.glances, exempt=(problem.is_near_as_stored,))
        filters = [glance, Filter(first.distances, QUICKLY_PLACED * length, good_enough=CLOSE_FIT * placing.part.size)]
    return Plan(
        filters=[*filters, Filter(second.remembered_distances, PLACED * length + PLACED_SHARE * clouds)],
        stages=[
            Stage(ROUGH, (second, *likely) if depth > 1 else (second,), SAMPLED * length),
            Stage(ROUGH, (Perturbations(problem, placing.axes, BOARD_SHIFT), symmetries), SAMPLED * length / 2),
            Stage(CLOSE, (Perturbations(problem, placing.axes, SLIGHT_SHIFT) if depth > 1 else again,)),
        ],
        finishers=(symmetries.settled,),
    )


def _affordable_placing(clouds: int) -> PlacingSettings:
    """Fewer clouds get more of the time each. Rods and wires, which have no planes to go by, need that."""
    share = np.interp(np.log(clouds), np.log([DEEPLY_PLACED, PLACED]), [1, 0])
    pairs = zip(THOROUGH_PLACING, DEEP_PLACING, strict=True)
    return PlacingSettings(*(round(usual * (deep / usual) ** share) for usual, deep in pairs))


def with_overlaps(plan: Plan, problem: Problem, depth: int, settings: PairSettings | None = None) -> Plan:
    """Adds point pairs. The clouds that overlap most, by those or as they lie, pass the steps that compare wholes."""
    parameters, pairs = problem.parameters, PointPairs(problem, PATCHES * depth)
    thorough = pairs.placer(settings or (DEEP_PAIRS if depth > 1 else THOROUGH_PAIRS))

    @cache
    def leaders() -> np.ndarray:
        count = int((PAIRED + PAIRED_SHARE * problem.searched) * parameters.fraction) + parameters.depth
        listed = _least_rows(problem.rows, pairs.placer(QUICK_PAIRS).distances, count)
        return _least_rows(listed, thorough.remembered_distances, parameters.depth)

    exempt = lambda rows: np.isin(rows, leaders()), problem.is_near_as_stored  # noqa: E731
    is_tight = parameters.objective.metric.reach < TIGHT_CUTOFF * problem.size
    return Plan(
        filters=[step._replace(exempt=step.exempt + exempt) for step in plan.filters],
        stages=[
            *(stage._replace(exempt=stage.exempt + exempt) for stage in plan.stages[:-1]),
            # The stages before have drawn the stored pose toward the one in which the wholes fit best.
            Stage(OVERLAPPING, (thorough, AsStored(problem)), 0),
            plan.stages[-1]._replace(refinement=OVERLAPPING),
        ],
        finishers=(*plan.finishers, Coincidence(problem, pairs, thorough).chosen) if is_tight else plan.finishers,
    )


def _least_rows(rows: np.ndarray, score: ByRow, count: int) -> np.ndarray:
    """The rows with the least scores, in the order of their numbers. If all are wanted, none is scored."""
    return rows if len(rows) <= count else np.sort(rows[score(rows).argsort(kind="stable")[:count]])


def from_guess(problem: Problem) -> Plan:
    """For clouds that lie near their poses already."""
    problem.is_guessed = True
    stages = [Stage(ROUGH._replace(steps=FINAL.steps), (AsStored(problem),), 0), Stage(CLOSE)]
    if _is_overlap(problem):
        return completed(with_overlaps(Plan([], stages), problem, 1, QUICK_PAIRS._replace(references=0.0)), DEPTH)
    # A few probes slide further than samples, which catch on the points of a dense cloud.
    return completed(Plan([], [Stage(ON_PROBES._replace(steps=FINAL.steps), (AsStored(problem),)), *stages]), DEPTH)


def for_crop(problem: Problem, outlines: Sequence[np.ndarray]) -> Plan:
    """For a crop, with ever smaller guesses at its object. It suits furniture, whose flat faces give votes little."""
    return for_part(problem, 1, [own - problem.origin for own in outlines])


def for_hidden_crop(problem: Problem, tolerance: float) -> Plan:
    """For a crop's object, of which little is seen. Refining would draw its models toward the clutter."""
    pairs = PointPairs(problem, PATCHES * 4 // 5, tolerance)
    thorough = pairs.placer(THOROUGH_PAIRS)
    listed = Filter(thorough.remembered_distances, (PAIRED + PAIRED_SHARE * problem.searched) / 2)
    unrefined = Refinement(samples=LANES, steps=0, leniency=np.inf)
    return Plan([Filter(pairs.placer(QUICK_PAIRS).distances), listed], [Stage(unrefined, (thorough,), 0)])
