"""A STEP file as entities that refer to each other: enough to tell what the converter must find, and to prepare it."""

import re
from collections.abc import Iterable, Iterator

import numpy as np

TEXT_OR_COMMENT = re.compile(rb"('[^']*')|/\*.*?\*/", re.DOTALL)
ENTITY = re.compile(rb"#(\d+)\s*=\s*((?:[^;']++|'[^']*+')*+);")
TEXT = re.compile(rb"'[^']*'")
REFERENCE = re.compile(rb"#(\d+)")
NUMBER = rb"\s*([-+]?\d+\.?\d*(?:[eE][-+]?\d+)?)\s*"
TRIPLE = re.compile(rb"\(%s,%s,%s\)" % (NUMBER, NUMBER, NUMBER))
FACE = rb"ADVANCED_FACE|FACE_SURFACE"
REPRESENTATION = rb"\w*SHAPE_REPRESENTATION"
BODY = rb"\w+_BREP|BREP_WITH_VOIDS|\w+_BASED_SURFACE_MODEL|MAPPED_ITEM|TESSELLATED_(?:SOLID|SHELL)"
STRUCTURE = (
    rb"SHAPE_DEFINITION_REPRESENTATION|\w*SHAPE_REPRESENTATION(?:_RELATIONSHIP)?|\w*ASSEMBLY_USAGE_OCCURRENCE"
    rb"|APPLICATION_PROTOCOL_DEFINITION"
)
PREFIXES = {b"$": 1e3, b".KILO.": 1e6, b".DECI.": 100.0, b".CENTI.": 10.0, b".MILLI.": 1.0, b".MICRO.": 1e-3}


class Entities:
    """Each entity's text, by its number."""

    def __init__(self, content: bytes) -> None:
        if b"/*" in content:
            content = TEXT_OR_COMMENT.sub(rb"\1", content)
        first = ENTITY.search(content, max(content.find(b"ENDSEC"), 0))
        start = first.start() if first else len(content)
        self._header = content[:start]
        self.texts: dict[bytes, bytes] = dict(ENTITY.findall(content, start))

    def written(self, numbers: Iterable[bytes]) -> bytes:
        """A file of some of them, in their order."""
        wanted = set(numbers)
        lines = (b"#%s=%s;\n" % entity for entity in self.texts.items() if entity[0] in wanted)
        return b"".join([self._header, *lines, b"ENDSEC;\nEND-ISO-10303-21;\n"])

    def of_kind(self, kinds: bytes, among: Iterable[bytes] | None = None) -> list[bytes]:
        """Those whose type matches a pattern, or one of whose types does."""
        pattern = re.compile(rb"(?:\((?:[^']|'[^']*')*?\b)?(?:%s)\s*\(" % kinds)
        return [own for own in (self.texts if among is None else among) if pattern.match(self.texts.get(own, b""))]

    def references(self, number: bytes) -> list[bytes]:
        """The entities that one names."""
        return REFERENCE.findall(TEXT.sub(b"", self.texts.get(number, b"")))

    def reached(self, starts: Iterable[bytes]) -> set[bytes]:
        """Some entities, and all that they lead to."""
        found = set(starts)
        waiting = list(found)
        while waiting:
            new = set(self.references(waiting.pop())) - found
            found |= new
            waiting += new
        return found

    def shapes(self) -> set[bytes]:
        """All that the shapes of its products are made of."""
        definitions = [self.references(own) for own in self.of_kind(b"SHAPE_DEFINITION_REPRESENTATION")]
        used = {own[-1] for own in definitions if self.of_kind(b"PRODUCT_DEFINITION_SHAPE", own[:1])}
        links = [self.references(own)[:2] for own in self.of_kind(b"SHAPE_REPRESENTATION_RELATIONSHIP")]
        return self.reached(used.union(*(link for link in links if used.intersection(link))))

    def hide(self, notes: list[str]) -> bool:
        """Take the invisible bodies out of their shapes, unless nothing else would be left. Says whether it did."""
        marked = [item for own in self.of_kind(b"INVISIBILITY") for item in self.references(own)]
        for layer in self.of_kind(b"PRESENTATION_LAYER_ASSIGNMENT", marked):
            marked += self.references(layer)
        hidden, in_places = set(marked), set[bytes]()
        for styled in self.of_kind(rb"\w*STYLED_ITEM", marked):
            references = self.references(styled)
            styles = self.of_kind(rb"PRESENTATION_STYLE_\w+|NULL_STYLE", references)
            # A style with a context hides only one of a part's placements.
            has_context = self.of_kind(rb"CONTEXT_DEPENDENT_\w+|PRESENTATION_STYLE_BY_CONTEXT", [styled, *styles])
            (in_places if has_context else hidden).update([own for own in references if own not in styles][:1])
        if not self.of_kind(FACE + rb"|\w*TRIANGULATED_\w+", self.reached(hidden | in_places)):
            return False
        for representation in self.of_kind(REPRESENTATION, list(hidden)):
            hidden.update(self.references(representation))
        bodies = set(self.of_kind(BODY, self.shapes()))
        hides = bool(bodies & hidden and bodies - hidden)
        if hides:
            notes.append("its hidden bodies were left out")
            for representation in self.of_kind(REPRESENTATION):
                self._remove_items(representation, bodies & hidden)
        if self.of_kind(FACE, self.reached(hidden | in_places) & self.shapes()):
            notes.append("some of it is marked as hidden, but was sampled; to leave that out, export it without")
        return hides

    def _remove_items(self, representation: bytes, removed: set[bytes]) -> None:
        *items, context = self.references(representation) or [b""]
        if removed.intersection(items):
            kept = b",".join(b"#" + item for item in items if item not in removed)
            kind = self.texts[representation].partition(b"(")[0] if kept else b"SHAPE_REPRESENTATION"
            self.texts[representation] = b"%s('',(%s),#%s)" % (kind or b"SHAPE_REPRESENTATION", kept, context)

    def vertices(self, among: set[bytes]) -> np.ndarray:
        """The corners of faces, each in its own part's frame and unit."""
        points = [point for own in self.of_kind(b"VERTEX_POINT|POLY_LOOP", among) for point in self.references(own)]
        texts = (self.texts.get(own, b"") for own in [*points, *self.of_kind(b"COORDINATES_LIST", among)])
        return np.array(TRIPLE.findall(TEXT.sub(b"", b"".join(texts))), float).reshape(-1, 3)

    def shift(self, offset: np.ndarray) -> None:
        """Move every point. Placements are made of points too, so an assembly moves as a whole."""

        def moved(triple: re.Match[bytes]) -> bytes:
            return b"(%.17E,%.17E,%.17E)" % tuple(np.array(triple.groups(), float) + offset)

        for point in self.of_kind(b"CARTESIAN_POINT|COORDINATES_LIST"):
            self.texts[point] = TRIPLE.sub(moved, self.texts[point])

    def units(self, among: set[bytes]) -> Iterator[float]:
        """The millimetres in the unit of each frame, or NaN where that is unknown."""
        for context in self.of_kind(b"GLOBAL_UNIT_ASSIGNED_CONTEXT", among):
            for unit in self.of_kind(b"LENGTH_UNIT", self.references(context)):
                definition = b"".join(self.texts.get(own, b"") for own in self.reached([unit]))
                prefix = re.search(rb"SI_UNIT\s*\(\s*(\$|\.\w+\.)", definition)
                factors = np.array(re.findall(rb"LENGTH_MEASURE\s*\(%s\)" % NUMBER, definition), float)
                yield float(factors.prod()) * PREFIXES.get(prefix[1] if prefix else b"", np.nan)
