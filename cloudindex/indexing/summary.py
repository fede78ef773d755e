"""What an index holds, and what a build or an add took, as plain data and as sentences."""

import logging
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.text import counted, plain
from cloudindex.collection.snapshot import Snapshot
from cloudindex.indexing.plan import Intake
from cloudindex.store.manifest import FORMAT_VERSION

LISTED = 10  # Broken files that get a warning each.
WIDE = 8  # Clouds differ widely once sizes vary, or places stray, by this many times a usual size.


def _sizes(counts: np.ndarray) -> dict[str, int]:
    low, middle, high = (counts.min(), np.median(counts), counts.max()) if len(counts) else (0, 0, 0)
    return {"min": int(low), "median": int(middle), "max": int(high), "total": int(counts.sum())}


def point_range(points: dict[str, int]) -> str:
    """Such as "1,024" or "900 to 1,100"."""
    return f"{points['min']:,}" + (f" to {points['max']:,}" if points["max"] > points["min"] else "")


def describe(snapshot: Snapshot) -> dict[str, Any]:
    """The facts about an index."""
    return {
        "path": snapshot.place.name,
        "format_version": FORMAT_VERSION,
        "clouds": snapshot.count,
        "dimension": snapshot.manifest.dimension,
        "points": _sizes(snapshot.column("counts")),
        **vars(snapshot.manifest.settings),
        "segments": len(snapshot.segments),
        "bytes": sum(segment.size for segment in snapshot.segments),
        "skipped": dict(snapshot.manifest.skipped),
    }


def _differ_widely(intake: Intake) -> bool:
    frames, origins = (np.concatenate([s.checked(field) for s in intake.segments]) for field in ("frames", "origins"))
    centres, sizes = origins + frames[:, :3], frames[:, 3:6].sum(axis=1)
    small, usual, large = np.quantile(sizes, [0.02, 0.5, 0.98])
    away = np.quantile(np.abs(centres - np.median(centres, axis=0)).sum(axis=1), 0.98)
    return bool(large > WIDE * small or away > WIDE * usual)


def summarise(snapshot: Snapshot, intake: Intake) -> dict[str, Any]:
    """The facts about a build or an add. Whatever needs the user's attention is also logged."""
    tally, log = intake.tally, logging.getLogger("cloudindex")
    counts = np.concatenate([np.empty(0, np.int64), *(segment.checked("counts") for segment in intake.segments)])
    warnings = [f"Skipped: {cause}" for cause in list(tally.skipped.values())[:LISTED]]
    if len(tally.skipped) > LISTED:
        warnings.append(f"Skipped {len(tally.skipped) - LISTED:,} more. `info` lists them all.")
    warnings += [f"In {name} and any like it, {note}." for note, name in tally.notes.items()]
    if tally.dropped:
        warnings.append(f"Dropped {counted(tally.dropped, 'row')} with NaN or infinity.")
    for warning in warnings:
        log.warning("%s", plain(warning))
    as_given = snapshot.manifest.settings.normalize == "none" and intake.dimension <= SPATIAL
    summary = {
        "path": snapshot.place.name,
        "clouds": len(counts),
        "dimension": intake.dimension,
        "points": _sizes(counts),
        "passed_over": tally.passed_over,
        "skipped": tally.skipped,
        "dropped_rows": tally.dropped,
        "notes": list(tally.notes),
        "suggest_normalize": as_given and len(counts) > 1 and _differ_widely(intake),
    }
    log.info("%s", sentence(summary))
    return summary


def sentence(summary: dict[str, Any]) -> str:
    """A summary for people."""
    text = (
        f"Took {counted(summary['clouds'], 'cloud')} of dimension {summary['dimension']}, "
        f"{point_range(summary['points'])} points a cloud, into {plain(summary['path'])}. "
        f"Passed over {counted(summary['passed_over'], 'file')}; skipped {len(summary['skipped']):,} as broken."
    )
    if summary["suggest_normalize"]:
        text += "\nThe clouds differ widely in place or scale. To compare shapes alone, build with --normalize sphere."
    return text
