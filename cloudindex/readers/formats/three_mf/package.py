"""The package around a 3MF model: a zip of XML parts, named by the Open Packaging Conventions."""

import posixpath
from collections import defaultdict
from collections.abc import Callable
from typing import IO
from urllib.parse import unquote
from xml.parsers import expat

from cloudindex.readers.archives.zips import Zip, ZipEntry
from cloudindex.readers.base import Malformed

Attributes = dict[str, str]
RELATIONSHIPS = "/_rels/.rels"


def part_name(reference: str) -> str:
    """The one spelling of a part's name: from the top, without percent-encoding, and in lower case."""
    return posixpath.normpath("/" + unquote(reference).replace("\\", "/").lstrip("/")).lower()


class Package:
    """The parts of a 3MF file, by their `part_name`."""

    def __init__(self, stream: IO[bytes]) -> None:
        self._zip = Zip(stream)
        self._entries: dict[str, list[ZipEntry]] = defaultdict(list)
        for entry in self._zip.entries:
            self._entries[part_name(entry.name)].append(entry)
        self._relationships: list[Attributes] = []
        self.parse(RELATIONSHIPS, lambda tag, attributes: self._relationships.append(attributes))

    def __contains__(self, part: str) -> bool:
        return part in self._entries

    def targets(self, kind: str) -> list[str]:
        """The parts to which the package has a relationship of some kind."""
        return [
            part_name(link["Target"])
            for link in self._relationships
            if link.get("Type", "").lower().endswith(f"/{kind}") and link.get("TargetMode") != "External"
        ]

    def resolve(self, reference: str, source: str) -> str:
        """The part that a reference in another one means. Some writers leave the slash off an absolute name."""
        beside = part_name(posixpath.join(posixpath.dirname(source), reference))
        return beside if beside in self else part_name(reference)

    def parse(
        self, part: str, start: Callable[[str, Attributes], None], end: Callable[[str], None] | None = None
    ) -> None:
        """Call `start` and `end` for each element. Names keep their prefixes, which slicers do not always declare."""
        if part not in self:
            raise Malformed(f"it is not valid 3MF: its part {part[:80]!r} is missing")
        entries = self._entries[part]
        if len({entry.header.CRC for entry in entries}) > 1:
            raise Malformed(f"it is not valid 3MF: it has different parts with the name {part[:80]!r}")
        parser = expat.ParserCreate()
        parser.StartElementHandler = start
        parser.EndElementHandler = end
        parser.StartDoctypeDeclHandler = _refuse_dtd
        parser.ParseFile(self._zip.open(entries[0]))


def _refuse_dtd(*_: object) -> None:
    raise Malformed("it has a DTD, which 3MF forbids")
