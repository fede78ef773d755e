"""Poses from pairs of oriented points, by the voting of Drost, Ulrich, Navab and Ilic (2010).

A pair is a reference point and a partner. Its key says where the partner lies and how it faces, as seen from the
reference's axis, so it is the same in any pose. The axis is the reference's normal, or the up axis if clouds may only
turn about that. One table holds all the query's pairs by key. Each pair of a cloud's reference votes for the query's
references that have a like pair, and for the angle about the axis that would bring the two together.
"""

from typing import NamedTuple

import numpy as np

from cloudindex.distance.blocks import NO_SHIFT, load_block, point_at
from cloudindex.kernels.jit import helper, inline, kernel
from cloudindex.kernels.memory import data, keep_alive
from cloudindex.kernels.types import Integers, Lanes, Point
from cloudindex.kernels.vector import (
    LANES,
    absolute,
    floor,
    if_below,
    lane_numbers,
    maximum,
    minimum,
    muladd,
    reciprocal,
    sqrt,
    store_whole,
)
from cloudindex.poses.geometry.normals import along, cross, dot
from cloudindex.poses.geometry.patches import Patches, patches_in
from cloudindex.poses.geometry.pose import SHIFT, Pose

REACH = 16  # Cells between the points of a pair. Longer pairs seldom lie both in a small overlap.
FACINGS = 4  # Bins across each face of the cube of directions. More tell shapes apart, and lose votes to noise.
UPRIGHT_FACINGS = 3  # Those keys hold two normals.
ANGLE_BITS = 8  # Of an angle in the table.
ANGLE_BINS = 32
FULLEST = 200  # A key with more pairs, such as those within one plane, says little and is slow. It gets no votes.


class PairTable(NamedTuple):
    """The pairs of a query. With normals as axes, reference 2n is its patch n, and 2n + 1 the same turned over."""

    patches: np.ndarray
    size: int
    cell: float
    up: np.ndarray
    """The axis of every reference, or zeros."""
    relief: float
    """What heights and tilts are divided by, so that those of gentle ground fill the keys too."""
    starts: np.ndarray
    """Of each key's entries."""
    entries: np.ndarray
    """A reference, and below it the bits of an angle."""


@inline
def _is_upright(up: np.ndarray) -> bool:
    return up[0] != 0 or up[1] != 0 or up[2] != 0


@inline
def reference_count(table: PairTable) -> int:
    """The query's references."""
    return table.size * (1 if _is_upright(table.up) else 2)


@inline
def _frame(patches: Patches, up: np.ndarray, patch: int, sign: float) -> tuple[Point, Point, Point]:
    """Two directions across a reference's axis, and the axis."""
    normal = point_at(patches.normals, patch)
    x, y, z = np.float64(normal[0]), np.float64(normal[1]), np.float64(normal[2])
    sign /= np.sqrt(x * x + y * y + z * z)  # Float32's rounding would stay in the pose.
    axis = (up[0], up[1], up[2]) if _is_upright(up) else (sign * x, sign * y, sign * z)
    a, b, c = cross(axis, (1.0, 0.0, 0.0) if abs(axis[0]) < 0.7 else (0.0, 1.0, 0.0))
    unit = 1 / np.sqrt(a * a + b * b + c * c)
    first = a * unit, b * unit, c * unit
    return first, cross(axis, first), axis


@inline
def _turns(x: Lanes, y: Lanes) -> Lanes:
    """The angles of vectors in whole turns, from 0 to 1 and within a quarter of a degree."""
    ratio = minimum(absolute(x), absolute(y)) * reciprocal(maximum(absolute(x), absolute(y)))
    turns = ratio * (0.125 + 0.0435 * (1 - ratio))
    turns = if_below(absolute(x), absolute(y), 0.25 - turns, turns)
    turns = if_below(x, 0, 0.5 - turns, turns)
    return if_below(y, 0, 1 - turns, turns)


@inline
def _facing_code(x: Lanes, y: Lanes, z: Lanes, bins: int) -> Lanes:
    """A number below 3 x bins x bins for a direction without a sign: a face of a cube, and a cell on that."""
    face = if_below(absolute(x), absolute(y), 1, 0)
    main, first = if_below(0, face, y, x), if_below(0, face, x, y)
    face = if_below(absolute(main), absolute(z), 2, face)
    main, second = if_below(1, face, z, main), if_below(1, face, main, z)
    factor = reciprocal(main) * (bins / 2)
    first = floor(minimum(maximum(muladd(first, factor, bins / 2), 0), bins - 1))
    second = floor(minimum(maximum(muladd(second, factor, bins / 2), 0), bins - 1))
    return muladd(muladd(face, bins, first), bins, second)


@inline
def _key_count(up: np.ndarray) -> int:
    return 1 + 2 * REACH * REACH * ((3 * UPRIGHT_FACINGS**2) ** 2 if _is_upright(up) else 3 * FACINGS**2)


@helper
def _describe_pairs(
    table: PairTable, patches: Patches, patch: int, sign: float, keys: Integers, angles: Integers
) -> None:
    """The key and the angle of one reference with each partner. Key 0 is for those on the axis or too far."""
    up, cell, relief = table.up, table.cell, table.relief
    first, second, axis = _frame(patches, up, patch, sign)
    px, py, pz = point_at(patches.points, patch)
    nx, ny, nz = point_at(patches.normals, patch)
    own = np.float64(nx), np.float64(ny), np.float64(nz)
    for block in range((patches.size + LANES - 1) // LANES):
        x, y, z = load_block(patches.points, block, (-px, -py, -pz))
        x, y, z = x * (1 / cell), y * (1 / cell), z * (1 / cell)
        a, b, height = along(first, x, y, z), along(second, x, y, z), along(axis, x, y, z) * (1 / relief)
        radius = sqrt(a * a + b * b)
        cos, sin = a * reciprocal(radius), b * reciprocal(radius)
        x, y, z = load_block(patches.normals, block, NO_SHIFT)
        u, v, w = along(first, x, y, z), along(second, x, y, z), along(axis, x, y, z)
        key = muladd(floor(radius), 2 * REACH, floor(height + (REACH + 0.5)))
        if _is_upright(up):
            codes = 3 * UPRIGHT_FACINGS**2
            key = muladd(key, codes, _facing_code(u * cos + v * sin, v * cos - u * sin, w * relief, UPRIGHT_FACINGS))
            p, q, r = dot(own, first), dot(own, second), dot(own, axis)
            key = muladd(
                key, codes, _facing_code(cos * p + sin * q, cos * q - sin * p, cos * 0 + r * relief, UPRIGHT_FACINGS)
            )
        else:
            key = muladd(key, 3 * FACINGS**2, _facing_code(u * cos + v * sin, v * cos - u * sin, w * relief, FACINGS))
        key = if_below(1, radius, if_below(muladd(radius, radius, height * height), (REACH - 1) ** 2, key + 1, 0), 0)
        key = if_below(0.5, u * u + v * v + w * w, key, 0)
        store_whole(keys, block * LANES, if_below(lane_numbers(key), patches.size - block * LANES, key, 0))
        store_whole(angles, block * LANES, if_below(0, key, _turns(a, b) * (1 << ANGLE_BITS), 0))


@kernel
def _sort_pairs(table: PairTable) -> tuple[np.ndarray, np.ndarray]:
    patches, count, up = patches_in(table.patches, table.size), table.size, table.up
    signs = 1 if _is_upright(up) else 2
    keys = np.zeros((count * signs, count + LANES), np.int32)
    angles = np.empty_like(keys)
    starts = np.zeros(_key_count(up) + 2, np.int32)
    for reference in range(count * signs):
        if patches.flatness[reference // signs] > 0:
            sign = 1.0 - 2 * (reference % signs)
            _describe_pairs(table, patches, reference // signs, sign, data(keys[reference]), data(angles[reference]))
            for key in keys[reference, :count]:
                starts[key + 2] += key > 0
    is_kept = np.empty(len(starts), np.bool_)
    for key in range(len(starts) - 2):
        is_kept[key] = 0 < starts[key + 2] <= FULLEST
        starts[key + 2] = starts[key + 1] + starts[key + 2] * is_kept[key]
    entries = np.empty(starts[-1], np.int32)
    for reference in range(count * signs):
        for partner in range(count):
            key = keys[reference, partner]
            if is_kept[key]:
                entries[starts[key + 1]] = reference << ANGLE_BITS | angles[reference, partner] & (1 << ANGLE_BITS) - 1
                starts[key + 1] += 1
    keep_alive(angles)
    return starts, entries


def pair_table(array: np.ndarray, count: int, cell: float, up: np.ndarray, relief: float) -> PairTable:
    """The table of some patches, which are given as `patches_in` takes them."""
    empty = PairTable(array, count, cell, up, relief, starts=np.empty(0, np.int32), entries=np.empty(0, np.int32))
    starts, entries = _sort_pairs(empty)
    return empty._replace(starts=starts, entries=entries)


@helper
def vote(table: PairTable, patches: Patches, patch: int, keys: Integers, angles: Integers, votes: Integers) -> None:
    """Count the votes of one of a cloud's patches, for each of the query's references and each bin of angle."""
    _describe_pairs(table, patches, patch, 1.0, keys, angles)
    for place in range(reference_count(table) * ANGLE_BINS):
        votes[place] = 0
    starts, entries = data(table.starts), data(table.entries)
    turn = (1 << ANGLE_BITS) - 1
    for partner in range(patches.size):
        angle = angles[partner]
        for place in range(starts[keys[partner]], starts[keys[partner] + 1]):
            entry = entries[place]
            votes[(entry & ~turn | entry - angle & turn) // ((turn + 1) // ANGLE_BINS)] += 1


@helper
def take_winner(table: PairTable, patches: Patches, patch: int, votes: Integers, out: Pose) -> int:
    """The pose with the most votes, which moves the cloud's patches onto the query. Returns those, and clears them."""
    most = votes[0]
    for place in range(reference_count(table) * ANGLE_BINS):
        most = max(most, votes[place])
    winner = 0
    while votes[winner] != most:
        winner += 1
    reference, peak = divmod(winner, ANGLE_BINS)
    before = votes[reference * ANGLE_BINS + (peak - 1) % ANGLE_BINS]
    after = votes[reference * ANGLE_BINS + (peak + 1) % ANGLE_BINS]
    angle = (peak + 0.45 + (1.0 * after - before) / max(1.0 * most + before + after, 1)) * (2 * np.pi / ANGLE_BINS)
    for step in range(-1, 2):
        votes[reference * ANGLE_BINS + (peak + step) % ANGLE_BINS] = 0
    signs = 1 if _is_upright(table.up) else 2
    query = patches_in(table.patches, table.size)
    first, second, axis = _frame(query, table.up, reference // signs, 1.0 - 2 * (reference % signs))
    own_first, own_second, own_axis = _frame(patches, table.up, patch, 1.0)
    target, source = point_at(query.points, reference // signs), point_at(patches.points, patch)
    cos, sin = np.cos(angle), np.sin(angle)
    for row in range(3):
        a, b = cos * first[row] + sin * second[row], cos * second[row] - sin * first[row]
        out[SHIFT + row] = target[row]
        for column in range(3):
            out[3 * row + column] = a * own_first[column] + b * own_second[column] + axis[row] * own_axis[column]
            out[SHIFT + row] -= out[3 * row + column] * source[column]
    return most
