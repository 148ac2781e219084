"""A table's columns as the arrays that formulas work on."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._arguments import Array
from bayesrel._messages import quoted, rows
from bayesrel.errors import InputError


@dataclass(frozen=True)
class TextColumn:
    """A column with text in it. It becomes numbers only if a formula asks for them."""

    name: str
    cells: Array  # str, or None where missing
    labels: pd.Index

    def numbers(self) -> Array:
        values = np.asarray(pd.to_numeric(self.cells, errors="coerce"), dtype=float)
        bad = np.isnan(values) & pd.notna(self.cells)
        if bad.any():
            raise InputError(
                f"column {self.name!r} must hold numbers, but has "
                f"{quoted(dict.fromkeys(self.cells[bad]), 5)} in {rows(self.labels[bad])}"
            )
        return values

    def has_words(self) -> bool:
        return bool((pd.isna(pd.to_numeric(self.cells, errors="coerce")) & ~is_missing(self)).any())


Column = Array | TextColumn


def is_missing(values: Column) -> Array:
    return pd.isna(values.cells) if isinstance(values, TextColumn) else np.isnan(values)


def column(table: pd.DataFrame, name: str) -> Column:
    series = table[name]
    if isinstance(series, pd.DataFrame):
        raise InputError(f"more than one column is named {name!r}")
    if series.dtype.kind in "biuf":
        return series.to_numpy(dtype=float, na_value=np.nan, copy=True)
    cells = series.astype(object).mask(series.isna(), np.nan)
    if all(isinstance(cell, int | float | np.integer | np.floating | np.bool_) for cell in cells):
        return cells.to_numpy(dtype=float, copy=True)
    words = [None if cell is np.nan or pd.isna(cell) is True else str(cell) for cell in cells]
    text = np.array([word if word and word.strip() else None for word in words], dtype=object)
    return TextColumn(name, text, table.index)


def typed_like(known: Column, table: pd.DataFrame, name: str) -> Any:
    """A table's column as text or numbers, whichever ``known`` is. Labels 1 and 2 may join '2a'."""
    values = column(table, name)
    if isinstance(values, TextColumn):
        return values.cells if isinstance(known, TextColumn) else values.numbers()
    if isinstance(known, TextColumn):
        return [None if np.isnan(v) else repr(v).removesuffix(".0") for v in values.tolist()]
    return table[name]


def as_table(name: str, value: Any) -> pd.DataFrame:
    """A copy of a DataFrame, or a table from a mapping of columns and single values."""
    if isinstance(value, pd.Series):
        value = pd.DataFrame([value])
    if isinstance(value, Mapping):
        try:
            single = all(np.ndim(item) == 0 for item in value.values())
            value = pd.DataFrame(dict(value), index=pd.RangeIndex(1) if single else None)
        except (TypeError, ValueError) as error:
            raise InputError(f"{name}: the columns do not make a table ({error})") from None
    if not isinstance(value, pd.DataFrame):
        hint = " (read a file with br.read_table)" if isinstance(value, str) else ""
        raise InputError(
            f"{name} must be a DataFrame or a mapping of columns; got {type(value).__name__}{hint}"
        )
    if len(value) == 0:
        raise InputError(f"{name} has no rows")
    return value.set_axis([str(label) for label in value.columns], axis="columns").copy()
