"""Text and tables for people. Users' ids and paths stay harmless."""

import html
from collections.abc import Sequence


def printable(text: str) -> str:
    """The text with control characters, and bytes that are not Unicode, spelled out."""
    if text.isprintable():
        return text
    return "".join(char if char.isprintable() else char.encode("unicode_escape").decode() for char in text)


def counted(number: int, thing: str, things: str = "") -> str:
    """Such as "1 cloud" or "2,000 clouds"."""
    return f"{number:,} {thing if number == 1 else things or thing + 's'}"


def text_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """Columns aligned to the right, but for the last, which may be as long as it likes."""
    lines = [[printable(cell) for cell in row] for row in (header, *rows)]
    widths = [max(len(line[column]) for line in lines) for column in range(len(header) - 1)]
    return "\n".join("  ".join([*map(str.rjust, line, widths), line[-1]]) for line in lines)


def html_table(header: Sequence[str], rows: Sequence[Sequence[str]]) -> str:
    """The same for a notebook. The class keeps MathJax off ids with dollar signs."""
    lines = [
        "<tr>" + "".join(f"<{tag}>{html.escape(printable(cell))}</{tag}>" for cell in row) + "</tr>"
        for tag, row in [("th", header), *(("td", row) for row in rows)]
    ]
    return f'<table class="tex2jax_ignore mathjax_ignore">{"".join(lines)}</table>'
