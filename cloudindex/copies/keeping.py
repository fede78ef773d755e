"""Which clouds form groups, and which of them can go."""

from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence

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


def keepers(
    copies: Sequence[tuple[Member, Member]], counts: Mapping[str, int], states: Mapping[Member, str]
) -> dict[Member, Member]:
    """For each member that can go, the one that stays in its place. The two are always a pair of `copies`.

    A second set's clouds all stay. Of the others, those with the most points are kept first, then the smaller ids.
    `states` are those of the clouds' files. One that is gone never stays in the place of one that is there, nor does a
    link, which may lead to its copy. A changed file may be another part by now, so it neither stays nor goes.
    """
    partners = defaultdict(list)
    for first, second in copies:
        if "changed" not in (states.get(first), states.get(second)) and not (
            second[0] and states.get(second) == "gone"
        ):
            partners[first].append(second)
            partners[second].append(first)
    kept: set[Member] = set()
    replaced = {}
    for member in sorted(
        partners, key=lambda own: (not own[0], LAST.get(states.get(own, ""), 0), -counts.get(own[1], 0), own[1])
    ):
        keeper = next((other for other in partners[member] if other in kept), None)
        if keeper is None or member[0]:
            kept.add(member)
        else:
            replaced[member] = keeper
    return replaced
