"""The types of the public calls' arguments."""

import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import TYPE_CHECKING, Literal, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    from distributed import Client
    from matplotlib.figure import Figure
else:  # Both are extras, and slow to import.
    Client, Figure = type("Client", (), {}), type("Figure", (), {})

Metric = Literal["l1", "l2", "sqeuclidean"]
Verdict = Literal["identical", "same", "similar"]
Direction = Literal["both", "forward", "backward"]
Reduction = Literal["mean", "sum"]
Normalization = Literal["none", "sphere", "box"]
Align = Literal["rigid", "upright"]
Axis = Literal["x", "y", "z"]

Up: TypeAlias = Axis | tuple[Axis, Axis]
PathLike: TypeAlias = str | os.PathLike[str]
CloudLike: TypeAlias = ArrayLike | PathLike
Clouds: TypeAlias = PathLike | Mapping[str, CloudLike] | Iterable[tuple[str, CloudLike] | CloudLike] | ArrayLike
Strings: TypeAlias = str | Iterable[str]
StringsByQuery: TypeAlias = Strings | Iterable[Strings | None]
ColumnsLike: TypeAlias = int | str | Sequence[int] | Sequence[str]
ProgressLike: TypeAlias = bool | Callable[[int, int | None], object]
Labels: TypeAlias = Literal["folder"] | Mapping[str, object] | PathLike
Answers: TypeAlias = ArrayLike | Mapping[str, Iterable[object]] | Iterable[Iterable[object]] | PathLike
