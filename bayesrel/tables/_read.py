"""Tidy CSV, TSV and xlsx files to tables."""

import codecs
import csv
import io
import re
import warnings
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesrel._files import FilePath, as_path, read_bytes
from bayesrel._messages import counted, quoted, suggestion
from bayesrel.errors import InputError

_MISSING = frozenset({"", "na", "nan", "n/a", "#n/a"})
_SUMMARY = re.compile(
    r"((grand )?totals?|sum|mean|average|avg|median|min(imum)?|max(imum)?"
    r"|std|std?\.? ?dev|standard deviation|c\.?o\.?v)[.:]?",
    re.IGNORECASE,
)
_FOOT_ROWS = 10
_TRUTH = {"true": True, "false": False}

_Rows = dict[int, list[Any]]


def read_table(path: FilePath, *, sheet: str | None = None) -> pd.DataFrame:
    """Read a table whose first row holds the column names.

    Parameters
    ----------
    path
        A ``.csv`` file (commas, decimal points), a ``.tsv`` file or an ``.xlsx`` workbook.
    sheet
        The name of the sheet. Needed when a workbook has more than one with content.

    Notes
    -----
    Empty cells, ``NA``, ``NaN`` and ``N/A`` are missing. A column with any other text stays
    text, and a formula that needs numbers from it names the cells at fault.
    """
    return read_numbered(as_path(path), sheet).reset_index(drop=True)


def read_numbered(path: Path, sheet: str | None = None) -> pd.DataFrame:
    """The table with the file's own row numbers as its index, for messages that cite them."""
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        cells = _workbook_rows(path, sheet)
    elif suffix not in (".csv", ".tsv"):
        raise InputError(f"{path}: tables are read from .csv, .tsv and .xlsx files")
    elif sheet is not None:
        raise InputError(f"{path}: sheet={sheet!r} was given, but only workbooks have sheets")
    else:
        cells = _text_rows(path, "," if suffix == ".csv" else "\t")
    if len(cells) < 2:
        raise InputError(f"{path}: needs a row of column names and at least one row of values")
    header = [str(cell).strip() for cell in cells.pop(min(cells))]
    _refuse_summary_rows(path, cells)
    columns = []
    for position, name in enumerate(header):
        values = [row[position] for row in cells.values()]
        if name or not _is_blank(values):
            columns.append((name or f"column {position + 1}", _typed(values)))
    repeated = [name for name, count in Counter(name for name, _ in columns).items() if count > 1]
    if repeated:
        raise InputError(f"{path}: more than one column is named {quoted(repeated)}")
    return pd.DataFrame(dict(columns)).set_axis(pd.Index(list(cells), name="row"))


def decoded(path: Path) -> str:
    content = read_bytes(path)
    utf16 = content.startswith((codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE))
    try:
        text = content.decode("utf-16" if utf16 else "utf-8-sig")
    except UnicodeDecodeError as error:
        line = content.count(b"\n", 0, error.start) + 1
        raise InputError(f"{path}, line {line}: the text is not UTF-8; save it as UTF-8") from None
    if "\0" in text:
        raise InputError(f"{path}: the file is not UTF-8 text; save it as UTF-8")
    return text


def _is_blank(cells: list[Any]) -> bool:
    return all(isinstance(cell, str) and not cell.strip() for cell in cells)


def _refuse_summary_rows(path: Path, cells: _Rows) -> None:
    """Totals or means at the foot of the table would pass for tests."""
    labels = {
        number: next(str(c).strip() for c in row if str(c).strip()) for number, row in cells.items()
    }
    foot = list(labels)[1:][-_FOOT_ROWS:]
    # A word that also labels earlier rows is a category.
    categories = {label for number, label in labels.items() if number not in foot}
    for number in foot:
        if _SUMMARY.fullmatch(labels[number]) and labels[number] not in categories:
            raise InputError(
                f"{path}, row {number}: {labels[number]!r} looks like a summary of the rows "
                "above, not a test; remove the row, or rename it"
            )


def _text_rows(path: Path, delimiter: str) -> _Rows:
    reader = csv.reader(io.StringIO(decoded(path), newline=""), delimiter=delimiter, strict=True)
    try:
        cells = {number: row for number, row in enumerate(reader, 1) if not _is_blank(row)}
    except csv.Error as error:
        raise InputError(f"{path}, line {reader.line_num}: {error}") from None
    header = next(iter(cells.values()), [])
    if len(header) == 1 and any(mark in header[0] for mark in ",;\t|"):
        raise InputError(
            f"{path}: the first row, {header[0][:60]!r}, reads as one column; a .csv file needs "
            "commas between columns, a .tsv file tabs, and both need decimal points"
        )
    for number, row in cells.items():
        if len(row) < len(header) or not _is_blank(row[len(header) :]):
            raise InputError(
                f"{path}, row {number}: has {counted(len(row), 'cell')}, but row {min(cells)}, "
                f"taken as the column names, has {len(header)}"
            )
    return cells


def _workbook_rows(path: Path, sheet: str | None) -> _Rows:
    # pandas would turn errors like #REF!, and formulas never calculated, into missing values.
    from openpyxl import load_workbook

    content = read_bytes(path)
    try:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # about styles, not values
            values, sources = (
                load_workbook(io.BytesIO(content), data_only=only) for only in (True, False)
            )
    except Exception as error:  # a damaged archive fails in many ways
        raise InputError(f"{path}: not a readable xlsx workbook ({error})") from error
    names = [each.title for each in values.worksheets]
    if sheet is None:
        filled = [n for n in names if any(v is not None for row in sources[n].values for v in row)]
        if len(filled) > 1:
            raise InputError(f"{path}: has the sheets {quoted(filled)}; choose one with sheet=")
        sheet = (filled or names)[0]
    elif sheet not in names:
        raise InputError(
            f"{path}: has no sheet {sheet!r}{suggestion(sheet, names)}; it has {quoted(names)}"
        )

    def shown(cell: Any, source: Any) -> Any:
        if cell.value is None:
            return "=(not calculated)" if source is not None and cell.data_type == "n" else ""
        return cell.value

    pairs = zip(values[sheet].rows, sources[sheet].values, strict=True)
    rows = (list(map(shown, cells, formulas)) for cells, formulas in pairs)
    return {number: row for number, row in enumerate(rows, 1) if not _is_blank(row)}


def _typed(cells: list[Any]) -> pd.Series:
    """Numbers or truth values if every filled cell is one, else text."""
    words = [str(cell).strip() for cell in cells]
    values = [None if word.lower() in _MISSING else word for word in words]
    filled = {value for value in values if value is not None}
    if filled and all(value.lower() in _TRUTH for value in filled):
        return pd.Series([value and _TRUTH[value.lower()] for value in values], dtype="boolean")
    # Python reads 1_2 as twelve, but in a table it is a label.
    if not any("_" in value for value in filled):
        for kind in (np.int64, np.float64):
            try:
                return pd.Series(np.array([value or "nan" for value in values], dtype=kind))
            except (ValueError, OverflowError):
                continue
    return pd.Series(values, dtype=object).infer_objects()
