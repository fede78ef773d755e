"""What an index holds, as plain data."""

from typing import Any

import numpy as np

from cloudindex.collection.snapshot import Snapshot


def point_counts(counts: np.ndarray) -> dict[str, int]:
    """The least, median, greatest and total number of points."""
    low, middle, high = (counts.min(), np.median(counts), counts.max()) if len(counts) else (0, 0, 0)
    return {"min": int(low), "median": int(middle), "max": int(high), "total": int(counts.sum())}


def point_range(points: dict[str, int]) -> str:
    """Such as "1,024" or "900 to 1,100"."""
    return f"{points['min']:,}" + (f" to {points['max']:,}" if points["max"] > points["min"] else "")


def describe(snapshot: Snapshot) -> dict[str, Any]:
    """The facts about an index."""
    return {
        "path": snapshot.storage.name,
        "format_version": snapshot.manifest.settings.format_version,
        "clouds": snapshot.count,
        "dimension": snapshot.manifest.dimension,
        "points": point_counts(snapshot.column("counts")),
        **vars(snapshot.manifest.settings),
        "segments": len(snapshot.segments),
        "bytes": sum(segment.size for segment in snapshot.segments),
        "skipped": dict(snapshot.manifest.skipped),
        "left_out": list(snapshot.manifest.left_out),
    }
