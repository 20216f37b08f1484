"""The types of the arguments that describe a table."""

import os
from collections.abc import Hashable, Mapping, Sequence
from typing import Literal, Protocol

from numpy.typing import ArrayLike


class Frame(Protocol):
    """A dataframe of pandas, polars, Arrow or any other library that Narwhals knows."""

    @property
    def columns(self) -> object: ...


ByName = Mapping[str, object] | Mapping[Hashable, object]
Source = str | os.PathLike[str] | Frame
Data = Source | Sequence[Source] | ByName | Sequence[ByName] | ArrayLike
Probabilities = str | ArrayLike
Columns = Mapping[str, str | int] | Mapping[Hashable, str | int] | Sequence[str | int]
Headers = str | Sequence[str]
DecimalMark = Literal[".", ","]
Layout = Literal["wide", "long", "transposed", "series", "plain"]
Absent = Literal["zero"]
Missing = Literal["drop", "impute"]
Censored = Headers | Mapping[str, str]
