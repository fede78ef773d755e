"""One HTML file that shows the groups of duplicates, and needs nothing else."""

import base64
import hashlib
import html
from collections import defaultdict
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.base.options import check_output_path
from cloudindex.base.text import counted, printable
from cloudindex.copies.keeping import Member, linked_groups
from cloudindex.copies.pairs import Link, Sides
from cloudindex.copies.pictures import EXTRA, MISSING, SIDE, camera_for, picture
from cloudindex.errors import CloudIndexError
from cloudindex.kernels.threads import ordered_map

MOST_PICTURES = 24  # In a group. Its other members are listed by name.
STANDS_APART = 0.6  # The difference from which a point is coloured. Chance colours about one in ten thousand.
WORDS = {
    "identical": "It has the same points as",
    "same": "It has the same surface as",
    "similar": "It is similar to, but not a copy of,",
}
STYLE = f"""
body {{ font: 15px/1.45 system-ui, sans-serif; color: #1c2430; background: #f4f6f8; margin: 0 auto; padding: 1em 2em;
  max-width: 1500px; }}
header p {{ max-width: 60em; }}
input[type=search] {{ font: inherit; padding: .3em .6em; width: min(26em, 90%); margin-right: 1em; }}
section {{ content-visibility: auto; contain-intrinsic-size: auto 420px; }}
h2 {{ font-size: 1.1em; margin: 1.4em 0 .5em; }}
.cards {{ display: flex; flex-wrap: wrap; gap: 12px; }}
figure {{ margin: 0; padding: 8px; width: {SIDE}px; background: white; border: 1px solid #d5dae0; border-radius: 6px;
  border-top: 5px solid #1b7f4b; font-size: 13px; }}
figure.goes {{ border-top-color: #b96a00; }}
figure > figcaption > b {{ display: block; color: #1b7f4b; }}
figure.goes > figcaption > b {{ color: #9a5800; }}
figcaption p {{ margin: .4em 0 0; color: #505a66; }}
bdi {{ overflow-wrap: anywhere; white-space: pre-wrap; }}
.extra {{ color: rgb{EXTRA}; }} .missing {{ color: rgb{MISSING}; }}
"""
SCRIPT = """
const find = document.getElementById("find"), only = document.getElementById("only");
function filter() {
  const text = find.value.toLowerCase();
  for (const group of document.querySelectorAll("section")) {
    const named = [...group.querySelectorAll("bdi")].some(id => id.textContent.toLowerCase().includes(text));
    group.hidden = !named || (only.checked && !group.querySelector(".goes"));
  }
}
find.oninput = only.onchange = filter;
"""


class _Entry(NamedTuple):
    """A member of a group, with the one that it is compared with."""

    member: Member
    to_first: np.ndarray
    """The transform onto the group's first member."""
    partner: Member | None = None
    link: Link | None = None


def check_report_path(path: Any) -> Path:
    """Refuse, before the long work, a report that cannot be written."""
    return check_output_path(path, "report", (".html", ".htm"), "an .html file")


def _name(member: Member) -> str:
    return f"<bdi>{html.escape(printable(member[1]))}</bdi>" + " (second set)" * member[0]


class _Writer:
    def __init__(self, sides: Sides, links: Sequence[Link], keepers: dict[Member, Member]) -> None:
        self._sides = sides
        self._keepers = keepers
        self._links = defaultdict[Member, dict[Member, Link]](dict)
        for link in links:
            a, b = (False, link.a), (sides.is_across, link.b)
            self._links[a][b] = self._links[b][a] = link
        self.groups = linked_groups((a, b) for a, partners in self._links.items() for b in partners)

    def _onto(self, member: Member, partner: Member) -> np.ndarray:
        link = self._links[member][partner]
        transform = self._sides.way_back(link.b) if link.transform is None else link.transform
        return transform if member == (False, link.a) else np.linalg.inv(transform)

    def _entries(self, group: list[Member]) -> list[_Entry]:
        """Each member that stays, followed by those that it replaces."""
        first = next(member for member in group if member not in self._keepers)
        entries = {first: _Entry(first, np.eye(4))}
        for known in (order := [first]):
            for member, link in self._links[known].items():
                if member not in entries:
                    entries[member] = _Entry(member, entries[known].to_first @ self._onto(member, known), known, link)
                    order.append(member)
        for member in group:
            if keeper := self._keepers.get(member):
                to_first = entries[keeper].to_first @ self._onto(member, keeper)
                entries[member] = _Entry(member, to_first, keeper, self._links[member][keeper])
        places = {member: place for place, member in enumerate(order)}
        order.sort(key=lambda own: (places[self._keepers.get(own) or own], own in self._keepers))
        return [entries[member] for member in order]

    def _points(self, member: Member, transform: np.ndarray) -> np.ndarray:
        points = self._sides.given(member[1], member[0])
        return transformed(points, transform) if points.shape[1] <= 3 else points

    def _fate(self, entry: _Entry) -> str:
        return "goes" if entry.member in self._keepers else "stays"

    def _caption(self, entry: _Entry) -> str:
        text = f"<b>{'Can go' if entry.member in self._keepers else 'Keep'}</b> {_name(entry.member)}"
        if not (entry.link and entry.partner):
            return text
        text += f"<p>{WORDS[entry.link.verdict]} {_name(entry.partner)}."
        matrix = np.eye(3) if entry.link.transform is None else self._onto(entry.member, entry.partner)[:3, :3]
        if abs((size := 1 / np.linalg.norm(matrix[:, 0])) - 1) > 0.002:
            text += f" It is {size:.3g} times as large."
        return text + " It was mirrored to fit." * bool(np.linalg.det(matrix) < 0) + "</p>"

    def _card(self, entry: _Entry, camera: tuple[np.ndarray, np.ndarray]) -> str:
        points = self._points(entry.member, entry.to_first)
        extra = missing = points[:0]
        if entry.link and entry.partner and entry.link.verdict == "similar":
            other = self._points(entry.partner, entry.to_first @ self._onto(entry.partner, entry.member))
            judged = self._sides.judgement(points, other, np.eye(4))
            extra, missing = (
                own[apart > STANDS_APART] for own, apart in zip(judged.points, judged.differences, strict=True)
            )
        image = picture(*(own @ camera[0] + camera[1] for own in (points, extra, missing)))
        source = f"data:image/png;base64,{base64.b64encode(image).decode()}"
        return (
            f'<figure class="{self._fate(entry)}">'
            f'<img alt="" width="{SIDE}" height="{SIDE}" loading="lazy" src="{source}">'
            f"<figcaption>{self._caption(entry)}</figcaption></figure>"
        )

    def section(self, numbered: tuple[int, list[Member]]) -> str:
        number, group = numbered
        entries = self._entries(group)
        camera = camera_for(self._points(entries[0].member, np.eye(4)))
        cards = "".join(self._card(entry, camera) for entry in entries[:MOST_PICTURES])
        rest = "".join(f'<li class="{self._fate(own)}">{self._caption(own)}</li>' for own in entries[MOST_PICTURES:])
        more = (
            f"<details><summary>{len(entries) - MOST_PICTURES:,} more</summary><ul>{rest}</ul></details>"
            if rest
            else ""
        )
        going = sum(member in self._keepers for member in group)
        title = f"Group {number}: {len(group):,} clouds, of which {going or 'none':} can go"
        return f'<section><h2>{title}</h2><div class="cards">{cards}</div>{more}</section>\n'


def _page(sides: Sides, links: Sequence[Link], keepers: dict[Member, Member]) -> Iterator[str]:
    writer = _Writer(sides, links, keepers)
    digest = base64.b64encode(hashlib.sha256(SCRIPT.encode()).digest()).decode()
    policy = f"default-src 'none'; img-src data:; style-src 'unsafe-inline'; script-src 'sha256-{digest}'"
    yield f"""<!doctype html>
<html lang="en"><meta charset="utf-8"><meta name="viewport" content="width=device-width">
<meta http-equiv="Content-Security-Policy" content="{policy}">
<title>Duplicates</title><style>{STYLE}</style>
<header><h1>Duplicates in <bdi>{html.escape(printable(Path(sides.snapshot.storage.name).name))}</bdi></h1>
<p>Among {counted(sides.snapshot.count, "cloud")} there {"is" if len(writer.groups) == 1 else "are"}
{counted(len(writer.groups), "group")}, and <b>{len(keepers):,} can go</b>. Each of those has the same points or the
same surface as one that is kept. Nothing has been deleted.</p>
<p>The clouds of a group are drawn in one pose and at one size. Where a cloud is only similar to another,
<b class="extra">red</b> marks what it has and the other lacks, and <b class="missing">blue</b> what it lacks. Both
show through the body. Very small features, fine teeth and threads, colours and materials can go
unseen.</p>
<p><input type="search" id="find" placeholder="Find an id" aria-label="Find an id">
<label><input type="checkbox" id="only"> Only groups in which something can go</label></p></header>
"""
    yield from ordered_map(writer.section, enumerate(writer.groups, 1), sides.parameters.threads)
    yield f"<script>{SCRIPT}</script></html>\n"


def write_report(path: Any, sides: Sides, links: Sequence[Link], keepers: dict[Member, Member]) -> None:
    """The page is made first, so that an error or an interrupt meanwhile leaves an earlier file as it is."""
    target = check_report_path(path)
    page = "".join(_page(sides, links, keepers))
    try:
        target.write_text(page, encoding="utf-8")
    except OSError as error:
        raise CloudIndexError(f"{path} cannot be written: {error.strerror}. Choose another path.") from None
