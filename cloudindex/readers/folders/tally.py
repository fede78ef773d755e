"""What became of a source's files, beside their clouds, and the warnings about side data."""

import glob
from collections import Counter, defaultdict
from collections.abc import Collection
from dataclasses import dataclass, field
from functools import cache

from cloudindex.base.flags import option
from cloudindex.readers.base import Cloud
from cloudindex.readers.folders.filters import Filter
from cloudindex.readers.folders.patterns import patterns_of

MOST_NAMED = 8  # Kinds of files, or arrays of one file. More would bury the other warnings.


@dataclass
class Tally:
    """Files are named by their path under the source."""

    passed_over: dict[str, str] = field(default_factory=dict)
    dropped: int = 0
    skipped: dict[str, str] = field(default_factory=dict)
    notes: dict[str, str] = field(default_factory=dict)
    """The first file for each choice that a reader had to make."""
    dropped_faces: int = 0
    doubts: dict[str, str] = field(default_factory=dict)
    """What a file that was taken may hold instead of clouds."""
    arrays: dict[str, str] = field(default_factory=dict)
    """Which arrays of a file were left out, and why."""
    side_data: dict[str, str] = field(default_factory=dict)
    """Those of the files that were passed over which are worth a warning."""
    read: dict[str, tuple[str, list[str], list[str]]] = field(default_factory=dict)
    """For each file that was read into an index: its digest, the files that it refers to, and its clouds' ids."""

    def count(self, name: str, cloud: Cloud, doubt: str = "", left_out: dict[str, str] | None = None) -> None:
        """Keep what was decided for a cloud, and for the arrays beside it."""
        self.dropped += cloud.dropped
        self.dropped_faces += cloud.dropped_faces
        for note in cloud.notes:
            self.notes.setdefault(note, name)
        if doubt:
            self.doubts[name] = doubt
        if left_out and name not in self.arrays:
            listed = list(dict.fromkeys(f"{key.rpartition('/')[2]!r} ({why})" for key, why in left_out.items()))
            self.arrays[name] = ", ".join(listed[:MOST_NAMED]) + " and more" * (len(listed) > MOST_NAMED)

    def leave_out(self, name: str, reason: str) -> None:
        """Pass over a file of side data."""
        self.passed_over[name] = self.side_data[name] = reason

    def merge(self, other: "Tally") -> None:
        """Add what came later."""
        self.passed_over |= other.passed_over
        self.dropped += other.dropped
        self.dropped_faces += other.dropped_faces
        self.skipped |= other.skipped
        self.doubts |= other.doubts
        self.arrays |= other.arrays
        self.side_data |= other.side_data
        self.read |= other.read
        for note, name in other.notes.items():
            self.notes.setdefault(note, name)

    def side_data_warnings(self, files: Collection[str]) -> list[str]:
        """One for each kind of side data among some files, be it left out or taken."""
        left_out = defaultdict(list)
        for name, reason in self.side_data.items():
            left_out[reason].append(name)
        warnings = [f"Left out {_subject(names)}: {reason}." for reason, names in left_out.items()][:MOST_NAMED]
        taken = [name for name in files if name not in self.passed_over and name not in self.skipped]
        # If all files look alike, they must be what is meant.
        return warnings + (self._doubt_warnings(taken) if len(set(map(self.doubts.get, taken))) > 1 else [])

    def _doubt_warnings(self, taken: list[str]) -> list[str]:
        patterns = patterns_of(taken)
        plain = [name for name in taken if name not in self.doubts]

        @cache
        def spares_the_rest(pattern: str) -> bool:
            return all(map(Filter((), [pattern], None).lets_in, plain))

        common = dict(Counter(name.rpartition("/")[2] for name in self.doubts).most_common(MOST_NAMED))
        groups = defaultdict(list)
        for name in filter(self.doubts.get, taken):
            leaf = name.rpartition("/")[2]
            choices = [patterns[name], glob.escape(leaf)] if common.get(leaf, 0) > 1 else [patterns[name]]
            groups[self.doubts[name], next(filter(spares_the_rest, choices), "")].append(name)
        warnings = []
        for (looks_like, pattern), names in sorted(groups.items(), key=lambda group: -len(group[1]))[:MOST_NAMED]:
            remedy = f"{pattern!r} leaves them out" if pattern else f"{'/' + glob.escape(names[0])!r} leaves that out"
            warnings.append(
                f"Took {_subject(names)}, which may hold {looks_like}. If so, {option('exclude')} {remedy}."
            )
        return warnings


def _subject(names: list[str]) -> str:
    return names[0] + f" and {len(names) - 1:,} more like it" * (len(names) > 1)
