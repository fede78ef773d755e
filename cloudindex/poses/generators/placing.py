"""Places a part of a shape, such as a one-sided scan, in a cloud.

A part has another centre and other principal axes than its shape, but it faces the same ways, and along each of
those it mostly reaches one end. So its box is pushed into the corners of the cloud's box, under the rotations that
make the two most alike, and the best placings are fitted to the cloud's table. Here a pose leads from the part to the
cloud.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.base.metric import L2
from cloudindex.distance.tree import BLOCK, select_kth
from cloudindex.hashing.table import RUN
from cloudindex.kernels.jit import as_int, helper, inline
from cloudindex.kernels.memory import advance, data, pointer, prefetch, scratch
from cloudindex.kernels.types import Address, Blocks, Floats
from cloudindex.kernels.vector import LANES, load, maximum, minimum, reciprocal, spread, store, total
from cloudindex.poses.fit.selection import Selection, keep_best, least_of
from cloudindex.poses.fit.steps import Freedom
from cloudindex.poses.fit.table import CentredTable, blur_of, cutoff_of, fit_to_table
from cloudindex.poses.generators.boxes import Boxes
from cloudindex.poses.generators.part import Part
from cloudindex.poses.geometry.pose import POSE_SIZE, SHIFT, Pose, compose, copy_values, move, scale_of
from cloudindex.poses.problem import Clouds
from cloudindex.search.spatial.layout import fine_rows, look_up, middle_tables

OVERHANG = 3.0  # How much worse it is for the part to reach out of a cloud's box than to fall short of it.
SLIDE = 0.12  # The way between two shifts that are tried, as a share of the cloud's size. Less takes longer.
HOPELESS = 0.7  # A placing that trails the best by more than this share is left. Less is quicker, and loses poses.
MISFIT_WEIGHT = 0.1  # In a glance, against the distance. More suits whole views, and less suits small parts and strays.
TRIED_BLOCKS = 2


class PlacingSettings(NamedTuple):
    """How hard a part's place in a cloud is searched for."""

    rotations: int
    shifts: int
    """The most that are tried along each axis."""
    fitted: int
    """The best placings, which are then fitted to the cloud's table."""
    steps: int
    """Of that fit, which takes as many blocks of the part's probes."""
    kept: int


class Site(NamedTuple):
    """The cloud in which a part is placed."""

    table: CentredTable
    coarse_table: Address
    next_table: Address
    """That of the cloud that comes next. Fetching it bit by bit hides the wait for memory."""
    axes: Floats
    low: Floats
    high: Floats
    freedom: Freedom


@helper
def _compare_boxes(part: Part, site: Site, misfits: Floats, scales: Floats) -> None:
    """For each rotation, the greatest scale at which the part about fits the cloud's box, and how unlike they are."""
    size = site.freedom.size
    stride = part.lows.shape[1]
    for at in range(0, len(part.rotations), LANES):
        scale = spread(np.float32(site.freedom.greatest_scale))
        for axis in range(3):
            extent = load(data(part.highs), axis * stride + at) - load(data(part.lows), axis * stride + at)
            width = site.high[axis] - site.low[axis]
            # Noise thickens the scan of a thin cloud.
            scale = minimum(reciprocal(extent) * max(width, 0.95 * width + 0.04 * size), scale)
        scale = maximum(scale, site.freedom.least_scale)
        misfit = load(data(part.penalties), at)
        for axis in range(3):
            extent = load(data(part.highs), axis * stride + at) - load(data(part.lows), axis * stride + at)
            slack = (site.high[axis] - site.low[axis] - extent * scale) * (1 / size)
            misfit += maximum(slack, slack * -OVERHANG)
        store(misfits, at, minimum(misfit, 1e30))
        store(scales, at, scale)


@helper
def _best_shift(site: Site, points: Blocks, first: Floats, last: Floats, most: int, out: Floats) -> float:
    """Try a grid of shifts of some points, from `first` to `last` along each of the cloud's axes."""
    batch, found = scratch(np.float32, 768), scratch(np.float32, 256)
    shifts, starts, strides = scratch(np.float64, 24), scratch(np.float64, 3), scratch(np.float64, 3)
    counts, steps = scratch(np.int64, 3), scratch(np.int64, 3)
    for axis in range(3):
        way = last[axis] - first[axis]
        tries = 1.5 + abs(way) / (SLIDE * site.freedom.size)
        counts[axis] = as_int(tries) if 1 <= tries < most else most
        starts[axis] = first[axis] + way / 2 * (counts[axis] == 1)
        strides[axis] = way / max(counts[axis] - 1, 1)
        steps[axis] = 0
    best = np.inf
    cutoff = cutoff_of(site.table)
    every = counts[0] * counts[1] * counts[2]
    for start in range(0, every, RUN // TRIED_BLOCKS):
        size = min(every - start, RUN // TRIED_BLOCKS)
        for slot in range(size):
            x = starts[0] + steps[0] * strides[0]
            y = starts[1] + steps[1] * strides[1]
            z = starts[2] + steps[2] * strides[2]
            for row in range(3):
                shift = site.axes[3 * row] * x + site.axes[3 * row + 1] * y + site.axes[3 * row + 2] * z
                shifts[3 * slot + row] = shift
                for at in range(row * LANES, TRIED_BLOCKS * BLOCK, BLOCK):
                    store(batch, slot * TRIED_BLOCKS * BLOCK + at, load(points, at) + (shift + site.table.centre[row]))
            carry = 1
            for axis in range(3):  # Counts up, as an odometer does.
                steps[axis] += carry
                carry = as_int(steps[axis] == counts[axis])
                steps[axis] *= 1 - carry
        look_up((site.table.address, site.table.size, site.coarse_table), batch, size * TRIED_BLOCKS, L2, True, found)
        for slot in range(size):
            distance = total(
                minimum(load(found, 2 * slot * LANES), cutoff) + minimum(load(found, (2 * slot + 1) * LANES), cutoff)
            ) / (2 * LANES)
            if distance < best:
                best = distance
                copy_values(advance(shifts, 3 * slot), out, 3)
    return best


@helper
def _place(part: Part, site: Site, rotation: int, scale: float, shifts: int, out: Pose) -> float:
    """The best placing under one rotation and scale, and its distance in the part's units."""
    first, last = scratch(np.float64, 3), scratch(np.float64, 3)
    turned = scratch(np.float32, 96)
    from_part, to_cloud = scratch(np.float64, 12), scratch(np.float64, 12)
    for row in range(3):
        first[row] = site.low[row] - scale * part.lows[row, rotation]
        last[row] = site.high[row] - scale * part.highs[row, rotation]
        out[SHIFT + row] = from_part[SHIFT + row] = to_cloud[SHIFT + row] = 0
        for column in range(3):
            out[3 * row + column] = scale * part.rotations[rotation, row, column]
            from_part[3 * row + column] = part.axes[column, row]
            to_cloud[3 * row + column] = site.axes[3 * row + column]
    compose(out, from_part, out)
    compose(to_cloud, out, out)
    move(data(part.probes), TRIED_BLOCKS, out, turned)
    return (_best_shift(site, turned, first, last, shifts, advance(out, SHIFT)) - blur_of(site.table)) / scale


@helper
def glance(part: Part, site: Site, rotations: int, work: Floats) -> float:
    """A first score: the part's distance in the best corner of the cloud's box, unfitted, and the boxes' misfit."""
    pose = scratch(np.float64, 12)
    misfits = work
    scales = advance(work, part.lows.shape[1])
    _compare_boxes(part, site, misfits, scales)
    least_misfit = misfits[least_of(misfits, len(part.rotations))]
    distance = np.inf
    for _ in range(min(rotations, len(part.rotations))):
        rotation = least_of(misfits, len(part.rotations))
        misfits[rotation] = np.inf
        distance = min(distance, _place(part, site, rotation, scales[rotation], 2, pose))  # At both ends of each axis.
    return distance + MISFIT_WEIGHT * part.size * least_misfit


@helper
def _try_placings(
    part: Part, site: Site, settings: PlacingSettings, work: Floats, poses: Floats, distances: Floats
) -> int:
    """Place the part under the rotations whose boxes fit best. Returns the number of placings."""
    count = len(part.rotations)
    stride = part.lows.shape[1]
    misfits = work
    scales = advance(work, stride)
    keys = advance(work, 2 * stride)
    _compare_boxes(part, site, misfits, scales)
    lowest = highest = misfits[0]
    for rotation in range(count):
        keys[rotation] = misfits[rotation]
        lowest, highest = min(lowest, misfits[rotation]), max(highest, misfits[rotation])
    limit, _ = select_kth(keys, count, min(settings.rotations, count), lowest, highest)
    placed = 0
    for rotation in range(count):
        # A box fits alike under several rotations, so ties are taken too, up to as many again.
        if misfits[rotation] <= limit and placed < 2 * settings.rotations:
            pose = advance(poses, placed * POSE_SIZE)
            for line in range(16 * placed, min(16 * placed + 16, site.table.size >> 6)):
                prefetch(pointer(site.next_table, np.uint8), line << 6)
            distances[placed] = _place(part, site, rotation, scales[rotation], settings.shifts, pose)
            placed += distances[placed] < np.inf
    return placed


@inline
def site_of(
    clouds: Clouds,
    place: int,
    grids: np.ndarray,
    boxes: Boxes,
    row: int,
    least: float,
    greatest: float,
    part: Part,
    is_free: np.ndarray,
) -> Site:
    """One of some clouds, for a part that may be scaled between two limits. `row` is its place in `boxes`."""
    table, size, coarse = middle_tables(clouds.sketches[place])
    if len(grids) and fine_rows(clouds.counts[place]):
        table = grids[place]
        size = fine_rows(clouds.counts[place]) * 64
    low, high = advance(data(boxes.lows), 3 * row), advance(data(boxes.highs), 3 * row)
    diagonal = np.sqrt((high[0] - low[0]) ** 2 + (high[1] - low[1]) ** 2 + (high[2] - low[2]) ** 2)
    radius = max(diagonal / 2, part.size * least / 2, 1e-30)
    return Site(
        table=CentredTable(
            address=table,
            size=size,
            centre=advance(data(clouds.centres), 3 * place),
            reach=part.reach * np.sqrt(least * greatest),
        ),
        coarse_table=coarse,
        next_table=grids[min(place + 1, len(grids) - 1)] if len(grids) else table,
        axes=advance(data(boxes.axes), 9 * row),
        low=low,
        high=high,
        freedom=Freedom(is_free=data(is_free), size=radius, least_scale=least, greatest_scale=greatest),
    )


@inline
def work_sizes(stride: int, settings: PlacingSettings, others: int) -> tuple[int, int]:
    """The float32 and the float64 that `best_placings` needs, for a part whose boxes have so many columns."""
    return 3 * stride + LANES, (2 * settings.rotations + settings.fitted + others) * (POSE_SIZE + 1)


@helper
def best_placings(
    part: Part,
    site: Site,
    settings: PlacingSettings,
    others: Floats,
    other_count: int,
    singles: Floats,
    doubles: Floats,
    out: Floats,
) -> float:
    """Fit the best placings and some other poses to the table, and put the best in `out`. Returns its distance."""
    most_tried = 2 * settings.rotations
    count = settings.fitted + other_count
    tried, tried_distances = doubles, advance(doubles, most_tried * POSE_SIZE)
    fitted = advance(tried_distances, most_tried)
    distances = advance(fitted, count * POSE_SIZE)
    placed = _try_placings(part, site, settings, singles, tried, tried_distances)
    best = np.inf
    for slot in range(count):
        pose = advance(fitted, slot * POSE_SIZE)
        pose[0] = np.nan
        if slot >= settings.fitted:
            copy_values(advance(others, (slot - settings.fitted) * POSE_SIZE), pose, POSE_SIZE)
        elif slot < placed:
            chosen = least_of(tried_distances, placed)
            tried_distances[chosen] = np.inf
            copy_values(advance(tried, chosen * POSE_SIZE), pose, POSE_SIZE)
        distances[slot] = np.inf
        if scale_of(pose) < np.inf:
            hopeless = (1 + HOPELESS) * best
            distances[slot] = fit_to_table(site.table, data(part.probes), site.freedom, settings.steps, hopeless, pose)
            best = min(best, distances[slot])
    selection = Selection(most=settings.kept, margin=1 + HOPELESS, part_size=site.freedom.size / 2)
    keep_best(fitted, distances, count, selection, out)
    return best
