"""Tables to CSV files in which no cell becomes a spreadsheet formula."""

from pathlib import Path
from typing import Any

import pandas as pd


def _as_text(cell: Any) -> Any:
    runs = isinstance(cell, str) and cell.lstrip().startswith(("=", "+", "-", "@"))
    return f"'{cell}" if runs else cell


def write_csv(table: pd.DataFrame, path: Path) -> None:
    """Write ``table``, with its index only if that has a name."""
    safe = table.map(_as_text).rename(index=_as_text, columns=_as_text)
    safe.to_csv(path, index=table.index.name is not None, encoding="utf-8")
