"""Finds the side data among many files or arrays, by the stems that their names share.

`s0.xyz` and `s0_normals.xyz` are siblings, as are `points/7` and `colours/7`. They differ in one word, and all that
have that word are judged by a few of them.
"""

import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from functools import cache

from cloudindex.readers.side_data import CLOUD_WORD, Candidate, Finding, judge

MOST_SIBLINGS = 16  # More names than this with one stem are a collection, and do not describe one thing.
SAMPLED_FAMILIES = 3  # For each word.
MOST_WORDS = 32  # Only the most frequent words are judged, which bounds the files that are read for it.
LETTERS = re.compile(r"[A-Za-z]+")
NUMBERED_WORD = re.compile(r"[A-Za-z_]+\d(_?[A-Za-z]+)?")  # Such as pc1, which is one of a pair.
SEPARATORS = "_-. "
BLANK = "\0"  # Stands for the word in a stem.

Family = dict[str, str]
"""The names that share a stem, each with its own word."""


def _stems(name: str) -> Iterator[tuple[str, str]]:
    """Each way to take one word out of a name: a folder, the end of its last part, or the start of that."""
    *folders, leaf = name.split("/")
    for place, folder in enumerate(folders):
        if LETTERS.search(folder):
            yield "/".join([*folders[:place], BLANK, *folders[place + 1 :], leaf]), folder
    above = name.removesuffix(leaf)
    yield f"{name}{BLANK}", ""
    if any(map(str.isdigit, leaf)):
        yield f"{above}{BLANK}{leaf}", ""
    if above and NUMBERED_WORD.fullmatch(leaf):
        yield f"{above}{BLANK}", leaf
    for word in LETTERS.finditer(leaf):
        before, after = leaf[: word.start()], leaf[word.end() :]
        if not any(map(str.isdigit, after)):
            yield f"{above}{before.rstrip(SEPARATORS)}{BLANK}", leaf[word.start() :]
        if after and not any(map(str.isdigit, before)):
            yield f"{above}{BLANK}{after.lstrip(SEPARATORS)}", leaf[: word.end()]


def judge_siblings(
    stems: dict[str, str], look: Callable[[str], Candidate | None], among: Iterable[str]
) -> dict[str, tuple[str, Finding]]:
    """The word and the finding for each of the names `among` that is not plainly a cloud.

    `stems` has every name without its extension. `look` reads one, and is called for only a few.
    """
    families = defaultdict[str, Family](dict)
    for name, bare in stems.items():
        for stem, word in _stems(bare):
            families[stem][name] = word
    suspects = set(among)
    holders = defaultdict[str, list[tuple[str, str]]](list)
    for stem, family in families.items():
        if 1 < len(family) <= MOST_SIBLINGS:
            for name, word in family.items():
                if word and name in suspects:
                    holders[word].append((stem, name))
    look = cache(look)
    findings = dict[str, tuple[str, Finding]]()
    for word in sorted(holders, key=lambda word: -len(holders[word]))[:MOST_WORDS]:
        own = holders[word]
        repeats = len({name for _, name in own}) > 1
        sample = own[:: max(len(own) // SAMPLED_FAMILIES, 1)][:SAMPLED_FAMILIES]
        found = [
            _in_family(name, _with_shared_name(stem, families[stem]), look, repeats or _has_own_stem(stem))
            for stem, name in sample
        ]
        if agreed := _agreed(found):
            for _, name in own:
                if name not in findings or agreed.is_side:
                    findings[name] = word, agreed
    return findings


def _has_own_stem(stem: str) -> bool:
    """Whether siblings share more than their folder."""
    return stem.rpartition("/")[2] != BLANK


def _with_shared_name(stem: str, family: Family) -> Family:
    """Where only folders differ, as in a/vertices and b/vertices, the files' own name speaks for all."""
    leaf = stem.rpartition("/")[2]
    return {name: f"{word} {leaf}" for name, word in family.items()} if CLOUD_WORD.fullmatch(leaf.lower()) else family


def _in_family(name: str, family: Family, look: Callable[[str], Candidate | None], related: bool) -> Finding | None:
    seen = {other: candidate._replace(word=word) for other, word in family.items() if (candidate := look(other))}
    return dict(zip(seen, judge(list(seen.values()), related), strict=True)).get(name)


def _agreed(findings: list[Finding | None]) -> Finding | None:
    """What a sample says of all. Unless it agrees that they are side data, there is only a doubt."""
    found = [finding for finding in findings if finding]
    if not found:
        return None
    return found[0]._replace(is_side=len(found) == len(findings) and all(finding.is_side for finding in found))
