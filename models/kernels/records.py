"""Annotations that mypy checks, and from which numpy's dtypes and numba's types are derived."""

from __future__ import annotations

from collections.abc import Iterator
from typing import TYPE_CHECKING, Annotated, Any, ClassVar, Generic, Self, TypeVar, get_args, get_origin, overload

import numpy as np

Key = Annotated[Any, np.uint64, 0]  # 64 random bits, which add and multiply with wrap-around

# Contiguous arrays, with their element and number of dimensions.
Ints = Annotated[np.ndarray, np.int64, 1]
IntGrid = Annotated[np.ndarray, np.int64, 2]
Indices = Annotated[np.ndarray, np.uint32, 1]  # unsigned, so that indexing needs no test for a negative one
Floats = Annotated[np.ndarray, np.float64, 1]
FloatGrid = Annotated[np.ndarray, np.float64, 2]
FloatCube = Annotated[np.ndarray, np.float64, 3]
Bytes = Annotated[np.ndarray, np.uint8, 1]
ByteGrid = Annotated[np.ndarray, np.uint8, 2]
Keys = Annotated[np.ndarray, np.uint64, 1]

_SCALARS = {int: np.int64, float: np.float64, bool: np.bool_}


class Record:
    """The layout of one row of a structured array. A subclass lists its fields as annotations.

    Kernels write ``row.field``, which mypy checks. Python code writes ``row["field"]``, as numpy wants.
    """

    dtype: ClassVar[np.dtype]

    def __init_subclass__(cls) -> None:
        fields = [(name, layout_of(annotation)[0]) for name, annotation in cls.__annotations__.items()]
        cls.dtype = np.dtype(fields, align=True)

    @classmethod
    def zeros(cls, count: int) -> Records[Self]:
        return np.zeros(count, cls.dtype)  # type: ignore[return-value]

    @classmethod
    def single(cls, **fields: Any) -> Self:
        """One record by itself, for a `Bundle`. Its other fields are zero."""
        record = np.zeros((), cls.dtype)
        for name, value in fields.items():
            record[name] = value
        return record  # type: ignore[return-value]

    @classmethod
    def of_rows(cls, rows: list[tuple]) -> Records[Self]:
        return np.array(rows, cls.dtype)  # type: ignore[return-value]

    @classmethod
    def joined(cls, *parts: Records[Self]) -> Records[Self]:
        return np.concatenate([cls.zeros(0), *parts])  # type: ignore[arg-type, return-value]

    @classmethod
    def grid(cls, rows: int, columns: int) -> RecordGrid[Self]:
        return np.zeros((rows, columns), cls.dtype)  # type: ignore[return-value]

    if TYPE_CHECKING:

        def __getitem__(self, field: str) -> Any: ...
        def __setitem__(self, field: str, value: Any) -> None: ...


Row = TypeVar("Row", bound=Record)


class Records(Generic[Row]):
    """A structured array, as the type checker should see it. At run time it is a plain numpy array."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: int | np.integer) -> Row: ...  # type: ignore[overload-overlap]
        @overload
        def __getitem__(self, index: slice | list[int] | np.ndarray) -> Records[Row]: ...
        @overload
        def __getitem__(self, index: str | list[str]) -> np.ndarray: ...
        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...
        def __iter__(self) -> Iterator[Row]: ...
        def __len__(self) -> int: ...
        def copy(self) -> Records[Row]: ...

        nbytes: int


class RecordGrid(Generic[Row]):
    """The same in two dimensions."""

    if TYPE_CHECKING:

        @overload
        def __getitem__(self, index: tuple[int, int]) -> Row: ...
        @overload
        def __getitem__(self, index: int) -> Records[Row]: ...
        @overload
        def __getitem__(self, index: str) -> np.ndarray: ...
        def __getitem__(self, index: Any) -> Any: ...
        def __setitem__(self, index: Any, value: Any) -> None: ...
        def __len__(self) -> int: ...

        shape: tuple[int, int]


def layout_of(annotation: Any) -> tuple[np.dtype, int]:
    """The element and the number of dimensions that an annotation stands for."""
    origin, arguments = get_origin(annotation), get_args(annotation)
    if origin is Annotated:
        return np.dtype(arguments[1]), arguments[2]
    if origin in (Records, RecordGrid):
        return arguments[0].dtype, 1 if origin is Records else 2
    if annotation in _SCALARS:
        return np.dtype(_SCALARS[annotation]), 0
    if isinstance(annotation, type) and issubclass(annotation, Record):
        return annotation.dtype, 0
    raise TypeError(f"compiled code cannot hold a {annotation!r}")
