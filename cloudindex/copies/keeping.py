"""Which clouds form groups, and which of them can go."""

import fnmatch
import re
from collections import defaultdict
from collections.abc import Callable, Iterable, Mapping, Sequence

from cloudindex.base.globs import readings, warn_unmatched
from cloudindex.collection.snapshot import Snapshot

Member = tuple[bool, str]
"""Whether a cloud is of a second set, and its id. Two sets may use the same id."""
LAST = {"linked": 1, "gone": 2}  # The states of files that are kept only after all others.


def linked_groups(pairs: Iterable[tuple[Member, Member]]) -> list[list[Member]]:
    """The members that pairs link, directly or in a chain, largest group first."""
    links = defaultdict(list)
    for first, second in pairs:
        links[first].append(second)
        links[second].append(first)
    groups = []
    while links:
        waiting = [next(iter(links))]
        members = set()
        while waiting:
            members.add(member := waiting.pop())
            waiting += links.pop(member, [])
        groups.append(sorted(members))
    return sorted(groups, key=lambda group: (-len(group), [name for _, name in group]))


def preferences(snapshot: Snapshot, globs: Sequence[str]) -> dict[str, int]:
    """For each cloud whose id or file fits a glob, the place of the first that does, below 0. Case is ignored."""
    places: dict[str, int] = {}
    names = [(name, name) for name in snapshot.ids] if globs else []
    for name in snapshot.ids if globs else ():
        if origin := snapshot.origins.origin_of(name):
            names += (name, origin[1].name), (name, origin[1].name.rpartition("/")[2])
    for place, glob in reversed(list(enumerate(globs))):
        patterns = (re.compile(fnmatch.translate(reading), re.IGNORECASE) for reading in readings(glob))
        fitting = next(filter(None, ([name for name, text in names if own.match(text)] for own in patterns)), [])
        if not fitting:
            warn_unmatched("keep", glob)
        places |= dict.fromkeys(fitting, place - len(globs))
    return places


def keepers(
    pairs: Iterable[tuple[Member, Member]],
    counts: Mapping[str, int],
    states: Mapping[Member, str],
    preferred: Mapping[str, int] | None = None,
    are_copies: Callable[[Member, Member], bool] = lambda first, second: True,
) -> dict[Member, Member]:
    """For each member that can go, the one that stays in its place. The two are always a pair, and copies.

    A second set's clouds all stay. Of the others, the preferred are kept first, then those with the most points, and
    then the smaller ids. `states` are those of the clouds' files. One that is gone never stays in the place of one that
    is there, nor does a link, which may lead to its copy. A changed file may be another part by now, so it neither
    stays nor goes.
    """
    unusable = {own for own, state in states.items() if state == "changed" or (own[0] and state == "gone")}
    partners = defaultdict(list)
    for first, second in pairs:
        if first not in unusable and second not in unusable:
            partners[first].append(second)
            partners[second].append(first)

    def merit(member: Member) -> tuple[bool, int, int, int, str]:
        is_second, name = member
        return (
            not is_second,
            LAST.get(states.get(member, ""), 0),
            (preferred or {}).get(name, 0),
            -counts.get(name, 0),
            name,
        )

    kept: set[Member] = set()
    replaced = {}
    for member in sorted(partners, key=merit):
        stayers = (other for other in partners[member] if other in kept and not member[0])
        if keeper := next((other for other in stayers if are_copies(member, other)), None):
            replaced[member] = keeper
        else:
            kept.add(member)
    return replaced
