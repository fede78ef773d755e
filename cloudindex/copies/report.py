"""One HTML file that shows the groups of duplicates, and needs nothing else."""

import base64
import hashlib
import html
import os
import shutil
import uuid
from collections import defaultdict
from collections.abc import Callable, Iterator, Mapping
from contextlib import suppress
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from cloudindex.base.cloud import transformed
from cloudindex.base.options import check_output_path
from cloudindex.base.text import counted, printable
from cloudindex.copies.keeping import Member, linked_groups
from cloudindex.copies.parts import Part
from cloudindex.copies.pictures import EXTRA, MISSING, SIDE, camera_for, close_views, picture
from cloudindex.copies.sides import Sides
from cloudindex.copies.surfaces import differing
from cloudindex.errors import CloudIndexError
from cloudindex.kernels.threads import ordered_map

MOST_PICTURES = 24  # In a group. Its other members are listed by name.
STANDS_APART = 0.6  # The difference from which a point is coloured. Chance colours about one in ten thousand.
CLOSE_WIDTH = 12  # Of a close view, in deviations.
CLOSEST, WIDEST = 0.4, 1.2  # The limits of that width, in sizes of the part.
Pairs = Mapping[tuple[Member, Member], Any]
"""Each `Pair` of `Duplicates`, by its two members."""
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
figure.apart {{ width: {3 * SIDE + 16}px; max-width: calc(100% - 18px); }}
.views {{ display: flex; flex-wrap: wrap; gap: 8px; }}
.views small {{ display: block; color: #505a66; }}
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
    link: Any = None


def check_report_path(path: Any) -> Path:
    """Refuse, before the long work, a report that cannot be written."""
    return check_output_path(path, "report", (".html", ".htm"), "an .html file")


def by_points_alone(count: int) -> str:
    """The caution for so many pairs of copies that may be of meshes, if there are any."""
    return bool(count) * (
        f"{counted(count, 'pair')} of copies had to be judged by points alone. For meshes, that can miss a small hole "
        "or mark, a fine thread, or the thickness of a thin sheet. Triangles are compared only if both clouds come "
        "from mesh files that are still there. Build the index from those files, or give their folder to sync."
    )


def _image(png: bytes, title: str = "") -> str:
    source = f"data:image/png;base64,{base64.b64encode(png).decode()}"
    image = f'<img alt="" width="{SIDE}" height="{SIDE}" loading="lazy" src="{source}">'
    return f"<div>{image}<small>{title}</small></div>" if title else image


def _name(member: Member) -> str:
    return f"<bdi>{html.escape(printable(member[1]))}</bdi>" + " (second set)" * member[0]


class _Writer:
    def __init__(
        self, sides: Sides, pairs: Pairs, verdict_of: Callable[[Any], str], keepers: dict[Member, Member]
    ) -> None:
        self._sides = sides
        self._verdict_of = verdict_of
        self._keepers = keepers
        self._links = defaultdict[Member, dict[Member, Any]](dict)
        for (a, b), link in pairs.items():
            self._links[a][b] = self._links[b][a] = link
        self.groups = linked_groups(pairs)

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
        text += f"<p>{WORDS[self._verdict_of(entry.link)]} {_name(entry.partner)}."
        matrix = np.eye(3) if entry.link.transform is None else self._onto(entry.member, entry.partner)[:3, :3]
        if abs((size := 1 / np.linalg.norm(matrix[:, 0])) - 1) > 0.002:
            text += f" It is {size:.3g} times as large."
        if entry.link.deviation is not None:
            units = "" if abs(size - 1) < 0.1 or entry.member[1] == entry.link.b else ", in that one's units"
            text += f" Their surfaces part by up to <b>{entry.link.deviation:.2g}</b>{units}."
        return text + " It was mirrored to fit." * bool(np.linalg.det(matrix) < 0) + "</p>"

    def _part(self, member: Member) -> Part | None:
        return self._sides.parts(member[0]).get(member[1])

    def _apart(self, entry: _Entry, own: Part, other: Part, camera: np.ndarray) -> tuple[np.ndarray, np.ndarray, str]:
        """Where a mesh has more and less than its partner, in the group's frame, and the close views of both."""
        assert entry.partner
        found = self._sides.difference(own, other, self._onto(entry.member, entry.partner))
        to_first = entry.to_first @ own.to_cloud @ np.linalg.inv(found.transform)
        width = np.clip(CLOSE_WIDTH * found.deviation, CLOSEST * other.facets.size, WIDEST * other.facets.size)
        meshes = [transformed(own.facets.surface.corners, found.transform), other.facets.surface.corners]
        usual = to_first[:3, :3].T @ (camera if len(camera) == 3 else np.eye(3))
        usual /= np.linalg.norm(usual, axis=0)
        views = close_views(meshes, usual, found.spot, width, partial(differing, own.facets, other.facets, found))
        width /= np.linalg.norm(found.transform[:3, 0])
        titles = f"Where they differ most, {width:.2g} wide", "The same place in the other"
        return (
            transformed(found.extra, to_first),
            transformed(found.missing, to_first),
            "".join(map(_image, views, titles)),
        )

    def _card(self, entry: _Entry, camera: tuple[np.ndarray, np.ndarray]) -> str:
        body = points = self._points(entry.member, entry.to_first)
        extra, missing, close = points[:0], points[:0], ""
        if part := self._part(entry.member):
            body = transformed(part.facets.surface.corners, entry.to_first @ part.to_cloud)[..., : points.shape[1]]
        if entry.partner and self._verdict_of(entry.link) == "similar":
            if part and entry.link.deviation is not None and (partner := self._part(entry.partner)):
                extra, missing, close = self._apart(entry, part, partner, camera[0])
            if not (len(extra) or len(missing)):
                other = self._points(entry.partner, entry.to_first @ self._onto(entry.partner, entry.member))
                judged = self._sides.judgement(points, other, np.eye(4))
                extra, missing = (
                    own[apart > STANDS_APART] for own, apart in zip(judged.points, judged.differences, strict=True)
                )
        whole = picture(*(own[..., : points.shape[1]] @ camera[0] + camera[1] for own in (body, extra, missing)))
        images = f'<div class="views">{_image(whole, "The whole")}{close}</div>' if close else _image(whole)
        kind = self._fate(entry) + " apart" * bool(close)
        return f'<figure class="{kind}">{images}<figcaption>{self._caption(entry)}</figcaption></figure>'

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


def _page(sides: Sides, writer: _Writer, keepers: dict[Member, Member], caution: str) -> Iterator[str]:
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
show through the body. Meshes are drawn from their triangles, with a close view of the place where they differ most.
Colours and materials are not compared.</p>{f'<p><b class="extra">Take care.</b> {caution}</p>' * bool(caution)}
<p><input type="search" id="find" placeholder="Find an id" aria-label="Find an id">
<label><input type="checkbox" id="only"> Only groups in which something can go</label></p></header>
"""
    yield from ordered_map(writer.section, enumerate(writer.groups, 1), sides.parameters.threads)
    yield f"<script>{SCRIPT}</script></html>\n"


def write_report(
    path: Any,
    sides: Sides,
    pairs: Pairs,
    verdict_of: Callable[[Any], str],
    keepers: dict[Member, Member],
    caution: str,
) -> None:
    """The page takes the place of an earlier file only once it is whole."""
    target = Path(os.path.realpath(check_report_path(path)))
    draft = target.with_name(f".{uuid.uuid4().hex}.html")
    try:
        with draft.open("x", encoding="utf-8") as file:
            file.writelines(_page(sides, _Writer(sides, pairs, verdict_of, keepers), keepers, caution))
        with suppress(FileNotFoundError):
            shutil.copymode(target, draft)
        draft.replace(target)
    except OSError as error:
        raise CloudIndexError(f"{path} cannot be written: {error.strerror}. Choose another path.") from None
    finally:
        with suppress(OSError):
            draft.unlink()
