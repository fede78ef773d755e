"""The types of values that exist only inside kernels. They are for readers and mypy, since Numba infers its own."""

from typing import Protocol, TypeAlias


class Floats(Protocol):
    """A pointer to float32 or float64 values. Nothing checks its bounds."""

    def __getitem__(self, place: int) -> float: ...
    def __setitem__(self, place: int, value: float) -> None: ...


class Integers(Protocol):
    """A pointer to integers."""

    def __getitem__(self, place: int) -> int: ...
    def __setitem__(self, place: int, value: int) -> None: ...


class Lanes(Protocol):
    """Sixteen floats in registers, as `kernels.vector` makes them."""

    def __add__(self, other: "Lanes | float") -> "Lanes": ...
    def __sub__(self, other: "Lanes | float") -> "Lanes": ...
    def __rsub__(self, other: float) -> "Lanes": ...
    def __mul__(self, other: "Lanes | float") -> "Lanes": ...


Address: TypeAlias = int
Blocks: TypeAlias = Floats
"""Points in blocks of 16, each of which holds its x, then its y, then its z."""
Point: TypeAlias = tuple[float, float, float]
