"""Pairs predictions with their truths.

Clouds with the same id are a pair. Of those that are left, so are two of which one has the other's id with a tail.
"""

import numbers
import os
import re
from collections import Counter, defaultdict
from collections.abc import Iterator, Mapping, Sequence
from contextlib import suppress
from itertools import chain, islice, zip_longest
from typing import Any

from cloudindex.base.options import is_path
from cloudindex.base.text import counted, warn
from cloudindex.errors import ArgumentError
from cloudindex.readers.archives.entries import archive_suffix
from cloudindex.readers.base import Cloud, ReadOptions
from cloudindex.readers.files import READERS
from cloudindex.readers.folders.filters import chosen_items
from cloudindex.readers.sources import is_one_object, items_of, keyed_clouds, whole_cloud

Named = Iterator[Cloud]


def _is_one_array(source: Any) -> bool:
    """Whether it is meant as a single cloud, be it a valid one or not."""
    if is_one_object(source):
        return True
    if hasattr(source, "shape"):
        return len(source.shape) < 3 and str(getattr(source, "dtype", "")) != "object"
    with suppress(TypeError):  # Such as Open3D's vectors.
        return memoryview(source).ndim < 3
    if not isinstance(source, Sequence) or not len(source):
        return False
    row = source[0]
    if is_path(row) or is_one_object(row):
        return False
    if hasattr(row, "shape"):
        return len(row.shape) < 2
    return not hasattr(row, "__len__") or not len(row) or isinstance(next(iter(row)), numbers.Number)


def one_or_many(
    source: Any, name: str, options: ReadOptions, include: Sequence[str], exclude: Sequence[str]
) -> Cloud | Named:
    """A single cloud, or those of several that the globs let in, with ids that leave out the source's own name."""
    if is_path(source):
        clouds = keyed_clouds(source, name, options, include, exclude)
        if os.path.isdir(os.path.expanduser(source)) or archive_suffix(os.fspath(source)):
            return clouds
        first = list(islice(clouds, 2))
        if len(first) == 1:
            return first[0]
        inner = ((own.key.partition("/")[2], own) for own in chain(first, clouds))
        return (own._replace(key=key) for key, own in chosen_items(inner, include, exclude, None, name))
    if _is_one_array(source):
        return whole_cloud(source, name, options)
    if not isinstance(source, Mapping):
        source = items_of(source, name, "a cloud, a file, a folder, or several clouds")
    return keyed_clouds(source, name, options, include, exclude, paths_as_ids=False)


class Partners:
    """Pairs two sources as they are read. A cloud that has no partner yet waits in memory."""

    def __init__(self, predicted: Named, truth: Named) -> None:
        self._sources = {"predicted": predicted, "truth": truth}
        self.only_predicted: dict[str, Cloud] = {}
        self.only_truth: dict[str, Cloud] = {}
        self._rows = Counter[str](), Counter[str]()
        """How many each stack has, on each side."""
        self._has_pairs = False
        self.hint = ""
        """Why some clouds were not paired though their ids begin alike."""

    def __iter__(self) -> Iterator[tuple[Cloud, Cloud]]:
        """Each prediction with its truth."""
        warning = "Rows of a list or a stack were paired with the ids that are their numbers, counted from 0."
        for own, true in chain(self._with_equal_ids(), self._of_lone_stacks(), self._with_tails()):
            if own.is_row != true.is_row and own.key == true.key and warning:
                warn(warning)
                warning = ""
            self._has_pairs = True
            yield own, true

    def _with_equal_ids(self) -> Iterator[tuple[Cloud, Cloud]]:
        alone = self.only_predicted, self.only_truth
        seen = set[str](), set[str]()
        for clouds in zip_longest(*self._sources.values()):
            for side, (cloud, source) in enumerate(zip(clouds, self._sources, strict=True)):
                if cloud is None:
                    continue
                if cloud.key in seen[side]:
                    raise ArgumentError(f"{source} has two clouds with the id {cloud.key!r}. Rename or remove one.")
                seen[side].add(cloud.key)
                self._rows[side][cloud.key.rpartition("/")[0]] += cloud.is_row
                alone[side][cloud.key] = cloud
                if cloud.key in alone[1 - side]:
                    yield alone[0].pop(cloud.key), alone[1].pop(cloud.key)
        for stack in +self._rows[0] & +self._rows[1]:
            _check_rows(stack, self._rows[0][stack], self._rows[1][stack])

    def _of_lone_stacks(self) -> Iterator[tuple[Cloud, Cloud]]:
        """If each side is one stack, their names do not matter."""
        alone = self.only_predicted, self.only_truth
        if self._has_pairs or not all(side and all(own.is_row for own in side.values()) for side in alone):
            return
        if len(stacks := max([*self._rows[0]], [*self._rows[1]], key=len)) > 1:
            self.hint = f"One side has several stacks, such as {stacks[0]!r} and {stacks[1]!r}"
            return
        _check_rows("", *map(len, alone))
        for own, true in zip(*map(list, alone), strict=True):
            yield alone[0].pop(own), alone[1].pop(true)

    def _with_tails(self) -> Iterator[tuple[Cloud, Cloud]]:
        """Among the clouds that are left, those of which one id is the other's with a tail."""
        below = defaultdict(list)
        for name in self.only_truth:
            for head in _heads(name):
                below[head].append(name)
        claims = {}
        for name in self.only_predicted:
            truths = [head for head in _heads(name) if head in self.only_truth][:1] or below.get(name, [])
            if len(truths) == 1:
                claims[name] = self.only_truth[truths[0]]
            elif truths:
                self.hint = f"{name!r} may belong to {truths[0]!r} or to {truths[1]!r}"
        kinds = list(dict(_tail(name, true.key) for name, true in claims.items()).values())
        if len(kinds) > 1:
            self.hint = f"{kinds[0]!r} and {kinds[1]!r} are not clouds of one kind"
            return
        rows = {true.key for true in claims.values() if true.is_row}
        for stack in {key.rpartition("/")[0] for key in rows}:
            _check_rows(stack, sum(key.rpartition("/")[0] == stack for key in rows), self._rows[1][stack])
        for name, true in claims.items():
            self.only_truth.pop(true.key, None)
            yield self.only_predicted.pop(name), true


def _tail(*ids: str) -> tuple[str, str]:
    """The kind of tail by which one of two ids is longer, and that id.

    Numbered tails are views of one shape. Others, such as an input beside its output, are different things.
    """
    head, whole = sorted(ids, key=len)
    tail = re.sub(r"\d+", "0", whole.removeprefix(head))
    name = re.escape(re.sub(r"\d+", "0", head.rpartition("/")[2]))
    return re.sub(rf"(?<![^\W_]){name}(?![^\W_])", "0", tail), whole


def _heads(name: str) -> Iterator[str]:
    """An id without a second extension, and then without ever more of its last parts."""
    stem, extension = os.path.splitext(name)
    if extension.lower() in READERS:
        yield stem
    while name := name.rpartition("/")[0]:
        yield name


def _check_rows(stack: str, predicted: int, true: int) -> None:
    """Rows have no names, so nothing tells which are missing, or which of many belong to one truth."""
    if predicted != true:
        remedy = "Cut the longer one, or give both as mappings from id to cloud."
        if predicted % true == 0:
            times = predicted // true
            remedy = f"If each truth has {times} predictions in a row, give np.repeat(truth, {times}, axis=0)."
        where = f" in {stack!r}" if stack else ""
        raise ArgumentError(
            f"predicted has {counted(predicted, 'cloud')}{where} and truth has {true:,}, so they cannot be paired by "
            f"position. {remedy}"
        )
