"""Groups the files of a tree by the patterns of their names. Each pattern is a glob for `include` and `exclude`."""

import glob
import re
from collections import Counter
from collections.abc import Collection

from cloudindex.readers.folders.walk import split_extension

MOST_PATTERNS = 12  # For one extension. The rest share the plainest.
WORD = re.compile(r"[A-Za-z_]{3,}\d{0,3}")
LAST_WORD = re.compile(r"[_.-][A-Za-z]+$")


def _choices(name: str) -> tuple[str, ...]:
    """Patterns for a file, the most telling first: its name, its last word, its folder, and its extension."""
    folder, _, leaf = (glob.escape(name) if "[" in name or "*" in name or "?" in name else name).rpartition("/")
    (stem, extension) = split_extension(leaf)
    folder = folder.rpartition("/")[2]
    word = LAST_WORD.search(stem)
    plainest = f"*{extension}" if extension else leaf
    named = leaf if WORD.fullmatch(stem) else ""
    return named, f"*{word[0]}{extension}" if word else "", f"{folder}/{plainest}" if folder else "", plainest


def patterns_of(names: Collection[str]) -> dict[str, str]:
    """Each file's first pattern that it shares with others, and that is one of few for its extension."""
    choices = {name: _choices(name) for name in names}
    found = dict[str, str]()
    for level in range(3):
        counts = Counter((own[level], own[-1]) for name, own in choices.items() if own[level] and name not in found)
        kinds = Counter(plainest for (_, plainest), count in counts.items() if count > 1 or level == 2)
        for name, own in choices.items():
            if name not in found and counts[own[level], own[-1]] > 1 and kinds[own[-1]] <= MOST_PATTERNS:
                found[name] = own[level]
    return {name: found.get(name, own[-1]) for name, own in choices.items()}
