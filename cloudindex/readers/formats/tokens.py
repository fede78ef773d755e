"""Cuts text into lines of numbers and words, for every format that is text.

`np.loadtxt` is several times slower, holds the GIL, and takes neither ragged lines nor decimal commas.
"""

import codecs
import re
from fractions import Fraction
from functools import cache
from typing import Any, NamedTuple

import numpy as np

from cloudindex.kernels.jit import as_int, inline, kernel
from cloudindex.readers.base import Malformed

# Kinds of token. Up to COMMA they are numbers: whole, with a decimal point, with a decimal comma.
WHOLE, POINT, COMMA, EMPTY, WORD = range(5)
BLANKS = 32  # As a separator: any run of spaces and tabs.
_TAB, _LF, _CR, _QUOTE, _HASH, _PERCENT, _PLUS, _COMMA, _MINUS, _DOT, _SLASH, _ZERO = b'\t\n\r"#%+,-./0'
_RANGE = 290
_WIDE = [
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
]


# Spreadsheets' error cells, and how Windows prints NaN and infinity. Their # does not start a comment.
NO_VALUE = re.compile(rb"#(?:N/A|DIV/0!|VALUE!|NUM!|REF!|NULL!|NAME\?)|1\.#(?:QNAN|SNAN|IND|INF)\d*")


def word_value(word: bytes) -> float:
    """The value of a WORD token: its first six bytes, in lower case."""
    return float(int.from_bytes(bytes(char | 32 for char in word[:6]), "big"))


def _spelling(value: float) -> bytes:
    """The inverse of `word_value`."""
    return int(value).to_bytes(6, "big").lstrip(b"\0")


def looks_numeric(kind: int, value: float) -> bool:
    """Whether a token is a number, or a word that starts like one."""
    return kind <= COMMA or (kind == WORD and _spelling(value).lstrip(b"(")[:1].isdigit())


def is_malformed_number(value: float) -> bool:
    """Whether a WORD token is a number in brackets, or a decimal one with a sign or a unit after it. No label is."""
    return bool(re.match(rb"\(\.?\d|\d*\.\d+(?![\d.])", _spelling(value)))


_NAN, _INF, _INFINITY = map(word_value, (b"nan", b"inf", b"infinity"))
_NA, _N_A, _NULL = map(word_value, (b"na", b"n/a", b"null"))


class Tokens(NamedTuple):
    """Line i, not counting blank lines and comments, has the tokens starts[i] to starts[i + 1]."""

    text: bytes
    values: np.ndarray
    kinds: np.ndarray
    starts: np.ndarray
    offsets: np.ndarray
    """Where in the text each line begins."""

    def line(self, index: int) -> str:
        """A line, for a message."""
        offset = int(self.offsets[index])
        number = len((self.text[:offset] + b".").splitlines())
        return f"line {number} ({self.text[offset : offset + 60].splitlines()[0].decode(errors='replace')!r})"

    def numbers(self, places: np.ndarray) -> np.ndarray:
        """The values of tokens that must be numbers."""
        wrong = self.kinds[places] > COMMA
        if wrong.any():
            line = int(np.searchsorted(self.starts, places[wrong][0], side="right")) - 1
            raise Malformed(f"{self.line(line)} has a value that is not a number", "Correct or delete that line.")
        return self.values[places]

    def leading(self, lines: np.ndarray, first: int, count: int) -> np.ndarray:
        """`count` numbers from each of some lines, from the token `first` on."""
        short = self.starts[lines + 1] - self.starts[lines] < first + count
        if short.any():
            raise Malformed(f"{self.line(lines[short][0])} has too few values", "Correct or delete that line.")
        return self.numbers(self.starts[lines, None] + np.arange(first, first + count))

    def lines_of(self, keyword: bytes) -> np.ndarray:
        """The lines that begin with a word."""
        first = self.starts[:-1]
        return np.flatnonzero((self.kinds[first] == WORD) & (self.values[first] == word_value(keyword)))


def decoded(content: bytes) -> bytes:
    """Text in an encoding where ASCII is itself. Code pages need no more: digits are the same in all."""
    encoding = next((name for mark, name in _WIDE if content.startswith(mark)), None)
    if encoding is None and b"\0" in content[:4] and len(content) % 2 == 0:
        encoding = "utf-16-be" if content[0] == 0 else "utf-16-le"
    if encoding:
        try:
            content = content.decode(encoding).encode()
        except UnicodeError:
            raise Malformed(f"it starts like {encoding} text, but is not") from None
    if not content.isascii():
        for typeset, typed in [("\ufeff", b""), ("\u2212", b"-"), ("\xa0", b" ")]:
            content = content.replace(typeset.encode(), typed)
        content = content.replace(b"\xa0", b" ")
    return content.rstrip(b"\x1a")


@cache
def _powers() -> np.ndarray:
    """Each power of ten as the sum of two floats."""
    exact = [Fraction(10) ** exponent for exponent in range(-_RANGE, _RANGE + 1)]
    return np.array([(float(power), float(power - Fraction(float(power)))) for power in exact])


def tokenize(text: bytes, separator: int = BLANKS, slashes: bool = False) -> Tokens:
    """All tokens of a text. With `slashes`, 1/2/3 is the number 1."""
    if b"#" in text:  # To the same length, since callers hold offsets into the text.
        text = NO_VALUE.sub(lambda found: b"nan".ljust(len(found[0])), text)
    most = (len(text) // 2 if separator == BLANKS else len(text)) + 2
    values, kinds = np.empty(most), np.empty(most, np.uint8)  # Pages that stay unused cost nothing.
    starts, offsets = np.empty((2, len(text) // 2 + 2), np.int64)
    # A closing line break ends every loop of the kernel.
    characters = np.frombuffer(text + b"\n\n\n", np.uint8)
    lines = _scan(characters, len(text), separator, slashes, _powers(), values, kinds, starts, offsets)
    return Tokens(text, values[: starts[lines]], kinds[: starts[lines]], starts[: lines + 1], offsets[:lines])


@inline
def _halves(value: float) -> tuple[float, float]:
    high = value * 134217729.0
    high -= high - value
    return high, value - high


@inline
def _scaled(digits: Any, exponent: int, powers: np.ndarray) -> float:
    """digits * 10 ** exponent, correctly rounded: the product is formed in twice the precision."""
    if digits == 0 or exponent < -_RANGE:
        return 0.0
    if exponent > _RANGE - 20:
        return 1e300  # Far beyond any coordinate, and refused as such.
    if digits < np.uint64(1 << 53) and -22 <= exponent <= 0:
        return np.float64(as_int(digits)) / powers[_RANGE - exponent, 0]
    high = np.float64(digits)
    low = np.float64(as_int(digits - np.uint64(high)))
    power = powers[_RANGE + exponent, 0]
    (a, b), (c, d) = _halves(high), _halves(power)
    product = high * power
    lost = ((a * c - product) + a * d + b * c) + b * d
    return product + (lost + (high * powers[_RANGE + exponent, 1] + low * power))


@inline
def _digit(text: np.ndarray, at: int) -> Any:
    """The digit's value, or 10 or more for any other character."""
    return np.uint64(as_int(text[np.uint64(at)]) - _ZERO)


@inline
def _number(text: np.ndarray, at: int, commas: bool, powers: np.ndarray) -> tuple[float, int, int]:
    """The value and kind of the number at `at`, and where it ends. The kind is WORD if there is none."""
    negative = text[at] == _MINUS
    at += as_int(negative | (text[at] == _PLUS))
    digits = np.uint64(0)
    exponent = 0
    kind = WHOLE
    first = at
    ten = np.uint64(10)
    full = np.uint64(10**18)
    while _digit(text, at) < ten:
        digit = _digit(text, at)
        if digits < full:
            digits = digits * ten + digit
        else:
            exponent += 1
        at += 1
    if text[at] == _DOT or (commas and text[at] == _COMMA and _digit(text, at + 1) < ten):
        kind = POINT if text[at] == _DOT else COMMA
        at = at + 1
        first = first + 1
        while _digit(text, at) < ten:
            digit = _digit(text, at)
            if digits < full:
                digits = digits * ten + digit
                exponent = exponent - 1
            at += 1
    if at == first:
        return 0.0, WORD, at
    if text[at] | 33 == ord("e"):  # e, E, or Fortran's d and D
        sign = -1 if text[at + 1] == _MINUS else 1
        place = at + 1 + as_int((sign < 0) | (text[at + 1] == _PLUS))
        written = 0
        while _digit(text, place) < ten:
            digit = _digit(text, place)
            written = min(written * 10 + as_int(digit), 1 << 40)
            place = place + 1
            at = place
        exponent += sign * written
    value = _scaled(digits, exponent, powers)
    return -value if negative else value, kind, at


@inline
def _is_break(char: int) -> bool:
    return (char == _LF) | (char == _CR)


@inline
def _is_padding(char: int, separator: int) -> bool:
    return (char == BLANKS) | ((char == _TAB) & (separator != _TAB))


@inline
def _ends_token(char: int, separator: int) -> bool:
    return _is_break(char) | (char == separator) | (char == _HASH) | ((char == _TAB) & (separator == BLANKS))


@inline
def _word(text: np.ndarray, at: int, separator: int) -> tuple[float, int, int]:
    """Like `_number`, for any other token."""
    quoted = False
    value = 0
    size = 0
    while not (_is_break(text[at]) or (_ends_token(text[at], separator) and not quoted)):
        if text[at] == _QUOTE:
            quoted = not quoted
        elif not _is_padding(text[at], separator) and (size or text[at] not in (_MINUS, _PLUS)):
            value = (value << 8 | text[at] | 32) if size < 6 else value
            size = size + 1
        at += 1
    if value in (_NAN, _INF, _NA, _N_A, _NULL) or (value == _INFINITY and size == 8):
        return np.nan, WHOLE, at
    return (np.float64(value), WORD, at) if size else (np.nan, EMPTY, at)


@kernel
def _scan(
    text: np.ndarray,
    size: int,
    separator: int,
    slashes: bool,
    powers: np.ndarray,
    values: np.ndarray,
    kinds: np.ndarray,
    starts: np.ndarray,
    offsets: np.ndarray,
) -> int:
    at = lines = count = starts[0] = 0
    while at < size:
        offsets[lines] = at
        filled = False
        while _is_padding(text[at], separator):
            at += 1
        comment = text[at] in (_HASH, _PERCENT) or (text[at] == _SLASH and text[at + 1] == _SLASH)
        while not (comment or _is_break(text[at]) or text[at] == _HASH):
            quoted = as_int(text[at] == _QUOTE)
            first = at + quoted
            while quoted and text[first] == BLANKS:
                first += 1
            value, kind, end = _number(text, first, quoted or separator != _COMMA, powers)
            while quoted and text[end] == BLANKS:
                end += 1
            kind = WORD if quoted and text[end] != _QUOTE else kind
            end += quoted
            while slashes and (text[end] in (_SLASH, _MINUS) or _digit(text, end) < 10) and kind == WHOLE:
                end += 1
            while separator != BLANKS and _is_padding(text[end], separator):
                end += 1
            if kind == WORD or not _ends_token(text[end], separator):
                value, kind, end = _word(text, at, separator)
            values[count] = value
            kinds[count] = kind
            count = count + 1
            filled = filled | (kind != EMPTY)
            at = end
            if text[at] == separator:
                at += 1
                while _is_padding(text[at], separator):
                    at += 1
                if separator != BLANKS and (_is_break(text[at]) or text[at] == _HASH):
                    values[count] = np.nan
                    kinds[count] = EMPTY
                    count = count + 1
            while _is_padding(text[at], separator):
                at += 1
        while not _is_break(text[at]):
            at += 1
        at += 1
        if filled:
            lines += 1
            starts[lines] = count
        count = starts[lines]
    return lines
