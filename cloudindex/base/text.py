"""Text and tables for people. Users' ids and paths stay harmless."""

import html
import logging
import math
import re
import unicodedata
from collections.abc import Iterable, Sequence

# What a spreadsheet would take for a formula, a number, a truth value or a date.
NOT_TEXT = re.compile(r"(?i)[\W\d]|(true|false)\s*$|(jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec)[a-z]*[\W\d]+$")


def printable(text: str) -> str:
    """The text with control characters, and bytes that are not Unicode, spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def warn(message: str) -> None:
    """Log a warning, which may hold ids and paths as users gave them."""
    logging.getLogger("cloudindex").warning("%s", printable(message))


def as_cell(text: str) -> str:
    """Text that stays text in a spreadsheet: where it might not, it gets a leading apostrophe."""
    return "'" * bool(NOT_TEXT.match(text)) + printable(text)


def counted(number: int, thing: str, things: str = "") -> str:
    """Such as "1 cloud" or "2,000 clouds"."""
    return f"{number:,} {thing if number == 1 else things or thing + 's'}"


def in_columns(values: Iterable[float], digits: int = 6) -> list[str]:
    """Numbers with equally many decimals, so that their points line up. A typical one gets so many digits."""
    values = list(values)
    sizes = sorted(abs(value) for value in values if 0 < abs(value) < math.inf) or [1.0]
    decimals = max(digits - 1 - math.floor(math.log10(sizes[len(sizes) // 2])), 0)
    form = f".{decimals}f" if decimals <= digits + 4 and sizes[-1] < 1e9 else f".{digits - 1}e"
    return [format(value, form) for value in values]


def titled(title: str, metric: str | None) -> str:
    """The title of a column of distances."""
    return f"{title} ({metric})" if metric else title


def terminal_width(text: str) -> int:
    """The cells that a text takes: two for a Chinese character, and none for an accent that combines."""
    return sum(
        2 if unicodedata.east_asian_width(char) in ("W", "F") else not unicodedata.combining(char) for char in text
    )


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned to the right, but for the last, which may be as long as it likes."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header) - 1)]
    return "\n".join("  ".join([*map(str.rjust, line, widths), line[-1]]).removesuffix("  ") for line in lines)


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The same for a notebook. The class keeps MathJax off ids with dollar signs."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(printable(cell))}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    ]
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
