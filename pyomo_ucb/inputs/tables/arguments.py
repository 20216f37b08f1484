"""The types of the arguments that describe a table."""

import os
from collections.abc import Mapping, Sequence
from typing import Any, Literal, Protocol

from numpy.typing import ArrayLike


class Frame(Protocol):
    """A dataframe of pandas, polars, Arrow or any other library that Narwhals knows."""

    @property
    def columns(self) -> object: ...


Source = str | os.PathLike[str] | Frame
Data = Source | Sequence[Source] | Mapping[Any, object] | Sequence[Mapping[Any, object]] | ArrayLike
Probabilities = str | ArrayLike
Columns = Mapping[Any, str | int] | Sequence[str | int]
Headers = str | Sequence[str]
DecimalMark = Literal[".", ","]
Layout = Literal["wide", "long", "transposed", "series", "plain"]
Absent = Literal["zero"]
Missing = Literal["drop", "impute"]
Censored = Headers | Mapping[str, str]
