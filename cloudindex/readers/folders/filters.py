"""`include` and `exclude`, over the paths or the ids of a source."""

import fnmatch
import re
from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from cloudindex.base.globs import readings, warn_unmatched


def _matcher(glob: str) -> re.Pattern[str]:
    """Matches "/" + a path if the glob matches it or one of its folders, at any depth unless it starts with /."""
    glob = re.sub(r"^\./", "/", glob).rstrip("/").replace("**/", "*")
    anchored = glob if glob.startswith(("/", "*")) else f"*/{glob}"
    return re.compile(f"{fnmatch.translate(anchored)}|{fnmatch.translate(f'{anchored}/*')}")


class Filter:
    """Given all `names`, each glob takes its most literal reading that matches one. Else it takes them all."""

    def __init__(self, include: Sequence[str], exclude: Sequence[str], names: Sequence[str] | None) -> None:
        self._matchers = dict[tuple[str, str], list[re.Pattern[str]]]()
        self._matched = set[tuple[str, str]]()
        self._restricted = bool(include)
        for argument, globs in ("include", include), ("exclude", exclude):
            for glob in globs:
                matchers = list(map(_matcher, readings(glob)))
                if names is not None and len(matchers) > 1:
                    matchers = next(([one] for one in matchers if any(one.match(f"/{name}") for name in names)), [])
                self._matchers[argument, glob] = matchers

    def lets_in(self, *names: str) -> bool:
        """Whether something is taken, given each name that it goes by."""
        hits = {
            key for key, own in self._matchers.items() if any(one.match(f"/{name}") for one in own for name in names)
        }
        self._matched |= hits
        arguments = {argument for argument, _ in hits}
        return "exclude" not in arguments and ("include" in arguments or not self._restricted)

    def warn_of_unmatched(self, source: str = "") -> None:
        """Once everything has been asked for, name the globs that matched nothing."""
        for key in self._matchers:
            if key not in self._matched:
                warn_unmatched(*key, source)


def chosen_items(
    items: Iterable[tuple[str, Any]],
    include: Sequence[str],
    exclude: Sequence[str],
    names: Sequence[str] | None,
    source: str,
) -> Iterator[tuple[str, Any]]:
    """The pairs of a name and anything else whose names are let in. `names` are as for `Filter`."""
    chosen = Filter(include, exclude, names)
    yield from (item for item in items if chosen.lets_in(item[0]))
    chosen.warn_of_unmatched(source)
