"""The rotations between two clouds' principal frames that are worth trying."""

from functools import cache
from itertools import permutations, product

import numpy as np

SWAPS = 24  # The rotations that take all axes to axes.
PLANAR_TURNS = 32  # In a plane, or about the up axis. Fewer are quicker to compare, and leave more to refine.
AXIAL_TURNS = 16  # About each principal axis, for round shapes.
EVEN_TURNS = 600  # In all directions, for shapes without distinct axes.
UNALIGNED = 0.04  # Added to the change of covariance of those. Without it, round shapes get too few axial turns.


def about_z(count: int) -> np.ndarray:
    """Even steps around the z axis."""
    angles = np.arange(count) * (2 * np.pi / count)
    turns = np.tile(np.eye(3), (count, 1, 1))
    turns[:, 0, 0] = turns[:, 1, 1] = np.cos(angles)
    turns[:, 1, 0], turns[:, 0, 1] = np.sin(angles), -np.sin(angles)
    return turns


def about_axes(count: int) -> np.ndarray:
    """Even steps around each axis, and the same with that axis reversed."""
    turns = np.concatenate([about_z(count), about_z(count) * (1, -1, -1)])
    return np.concatenate([np.roll(turns, shift, axis=(1, 2)) for shift in range(3)])


def spread_evenly(count: int) -> np.ndarray:
    """By the super-Fibonacci spiral of unit quaternions (Alexa, 2022)."""
    steps = np.arange(count) + 0.5
    inner, outer = np.sqrt(steps / count), np.sqrt(1 - steps / count)
    first, second = 2 * np.pi * steps / np.sqrt(2), 2 * np.pi * steps / 1.533751168755204
    real = outer * np.cos(second)
    vector = np.stack([inner * np.sin(first), inner * np.cos(first), outer * np.sin(second)])
    cross = np.cross(np.eye(3), vector.T[:, None])
    return np.eye(3) + 2 * real[:, None, None] * cross + 2 * cross @ cross


@cache
def _all_rotations() -> np.ndarray:
    """Those that take all axes to axes, then those that take one, and then the rest."""
    signed = (
        np.eye(3)[list(order)] * signs for order in permutations(range(3)) for signs in product((1, -1), repeat=3)
    )
    swaps = np.array([matrix for matrix in signed if np.linalg.det(matrix) > 0])
    cycles = [np.roll(np.eye(3), shift, axis=0) for shift in range(3)]
    partial = about_z(AXIAL_TURNS)[1 : AXIAL_TURNS // 4]
    axial = np.concatenate([cycle @ turn @ cycle.T @ swaps for cycle in cycles for turn in partial])
    return np.concatenate([swaps, axial, spread_evenly(EVEN_TURNS)])


def covariance_changes(rotations: np.ndarray, variances: np.ndarray) -> np.ndarray:
    """By what share of its trace each rotation changes a diagonal covariance, in the Frobenius norm."""
    shares = variances / (variances.sum() or 1)
    entries = rotations.reshape(-1, 9)
    kept = np.einsum("re,re,e->r", entries, entries, np.outer(shares, shares).ravel())
    return np.sqrt(2 * (shares @ shares - kept).round(12).clip(0))


def likely_rotations(variances: np.ndarray, turning_axes: int, mirror: bool, count: int) -> np.ndarray:
    """Matrices from the principal frame of a similar cloud to that of a cloud with these variances, largest first.

    Mostly the axes agree but for their signs and order. Where two variances are alike, as for a square table or a
    cube, they are arbitrary. So in 3-D the rest of `count` are those that change the covariance least.
    """
    if turning_axes == 3:
        rotations = _all_rotations()
        changes = covariance_changes(rotations, variances)
        changes[:SWAPS] = -1
        changes[-EVEN_TURNS:] += UNALIGNED
        rotations = rotations[changes.argsort(kind="stable")[:count]]
    else:
        rotations = about_z(PLANAR_TURNS if turning_axes else 1)
    return np.stack([rotations, rotations * (-1, 1, 1)], axis=1).reshape(-1, 3, 3) if mirror else rotations
