"""Records whose arrays all have a row for each of several problems, which are then solved together."""

from collections.abc import Callable, Sequence
from dataclasses import fields, is_dataclass
from typing import Any, TypeVar

import numpy as np

from ddml.arrays import Array

Record = TypeVar("Record")


def combined(function: Callable[..., Any], *records: Record) -> Record:
    """The record of this function of the matching arrays. Tuples and data classes may be nested."""
    first: Any = records[0]
    if isinstance(first, np.ndarray):
        return function(*records)
    if isinstance(first, tuple):
        parts = [combined(function, *matching) for matching in zip(*records, strict=True)]
        return first._make(parts) if hasattr(first, "_make") else tuple(parts)  # type: ignore[return-value]
    if is_dataclass(kind := type(first)):
        names = [field.name for field in fields(kind)]
        return kind(*(combined(function, *(getattr(record, name) for record in records)) for name in names))  # type: ignore[return-value]
    return records[0]


def rows_of(record: Record, rows: Array | slice | int) -> Record:
    """A mask that keeps every row gives the record itself, and no copy."""
    if isinstance(rows, np.ndarray) and rows.dtype == bool and rows.all():
        return record
    return combined(lambda array: array[rows], record)


def set_rows(record: Record, rows: Array, values: Record) -> None:
    combined(lambda array, new: array.__setitem__(rows, new), record, values)


def joined(records: Sequence[Record]) -> Record:
    return records[0] if len(records) == 1 else combined(lambda *arrays: np.concatenate(arrays), *records)


def dot(first: Array, second: Array) -> Array:
    """The product of two vectors in each row."""
    return np.einsum("ij,ij->i", first, second)


def transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def times(matrices: Array, vectors: Array) -> Array:
    return (matrices @ vectors[..., None])[..., 0]
