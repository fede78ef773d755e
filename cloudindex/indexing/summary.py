"""What a build or an add took, as plain data and as sentences."""

import logging
from typing import Any

import numpy as np

from cloudindex.base.cloud import SPATIAL
from cloudindex.base.text import counted, printable, warn
from cloudindex.collection.info import point_counts, point_range
from cloudindex.collection.snapshot import Snapshot
from cloudindex.indexing.groups import grouped, groups_text, left_out, left_out_text
from cloudindex.indexing.plan import NewSegments

LISTED = 10  # Broken files that get a warning each.
WIDE = 8  # Clouds differ widely once sizes vary, or places stray, by this many times a usual size.


def _differ_widely(written: NewSegments) -> bool:
    frames, origins = (np.concatenate([s.checked(field) for s in written.segments]) for field in ("frames", "origins"))
    centres = origins + frames[:, :3]
    sizes = frames[:, 3:6].sum(axis=1)
    small, usual, large = np.quantile(sizes, [0.02, 0.5, 0.98])
    away = np.quantile(np.abs(centres - np.median(centres, axis=0)).sum(axis=1), 0.98)
    return bool(large > WIDE * small or away > WIDE * usual)


def log_warnings(written: NewSegments) -> None:
    """Whatever needs the user's attention."""
    tally = written.tally
    warnings = [f"Skipped: {cause}" for cause in list(tally.skipped.values())[:LISTED]]
    if len(tally.skipped) > LISTED:
        warnings.append(f"Skipped {len(tally.skipped) - LISTED:,} more. `info` lists them all.")
    warnings += [f"In {name} and any like it, {note}." for note, name in tally.notes.items()]
    warnings += written.doubts
    for count, thing in (tally.dropped, "row"), (tally.dropped_faces, "face"):
        if count:
            warnings.append(f"Dropped {counted(count, thing)} with NaN or infinity.")
    for warning in warnings:
        warn(warning)


def summarise(snapshot: Snapshot, written: NewSegments) -> dict[str, Any]:
    """The facts about a build or an add, which are also logged."""
    log_warnings(written)
    tally = written.tally
    counts = np.concatenate([np.empty(0, np.int64), *(segment.checked("counts") for segment in written.segments)])
    as_given = snapshot.manifest.settings.normalize == "none" and written.dimension <= SPATIAL
    summary = {
        "path": snapshot.storage.name,
        "clouds": len(counts),
        "dimension": written.dimension,
        "points": point_counts(counts),
        "passed_over": len(tally.passed_over),
        "skipped": tally.skipped,
        "dropped_rows": tally.dropped,
        "notes": list(tally.notes),
        "doubts": list(written.doubts),
        "groups": grouped((file.name for file in written.files), tally),
        "left_out": left_out(tally),
        "suggest_normalize": as_given and len(counts) > 1 and _differ_widely(written),
    }
    logging.getLogger("cloudindex").info("%s", summary_text(summary))
    return summary


def summary_text(summary: dict[str, Any]) -> str:
    """A summary for people."""
    text = (
        f"Took {counted(summary['clouds'], 'cloud')} of dimension {summary['dimension']}, "
        f"{point_range(summary['points'])} points a cloud, into {printable(summary['path'])}. "
        f"Passed over {counted(summary['passed_over'], 'file')}; skipped {len(summary['skipped']):,} as broken."
    )
    if summary["groups"]:
        text += "\n" + groups_text(summary["groups"])
    for row in [row for row in summary["left_out"] if row["what"] == "arrays"][:LISTED]:
        text += "\n  left out    " + printable(left_out_text(row | {"names": row["names"][:1]}))
    if summary["suggest_normalize"]:
        text += "\nThe clouds differ widely in place or scale. To compare shapes alone, build with --normalize sphere."
    return text
