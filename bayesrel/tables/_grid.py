"""A file's cells by row number, before anything is known of the table in them."""

import re
from dataclasses import dataclass, replace
from typing import Any

from bayesrel._arguments import refuse
from bayesrel.errors import InputError

MAX_BYTES, MAX_UNPACKED_BYTES, MAX_CELLS = 100_000_000, 500_000_000, 10_000_000

_RANGE = re.compile(r"([A-Z]{1,3})([1-9]\d{0,8}):([A-Z]{1,3})([1-9]\d{0,8})?")


@dataclass(frozen=True)
class Grid:
    """Rows that are not empty. A cell is trimmed text, "" if empty, or a workbook's number."""

    rows: dict[int, list[Any]]
    delimiter: str | None = None  # None for a workbook
    first_column: int = 0

    def cropped(self, cells: Any) -> "Grid":
        """The part that a range such as "B3:N500" or "B3:N" names."""
        match = _RANGE.fullmatch(cells.replace(" ", "").upper()) if isinstance(cells, str) else None
        if not match or _position(match[1]) > _position(match[3]):
            raise refuse("cells", 'a range such as "B3:N500", or "B3:N" for all later rows', cells)
        left, right = _position(match[1]), _position(match[3]) + 1
        top, bottom = int(match[2]), float(match[4] or "inf")
        rows = {n: row[left:right] for n, row in self.rows.items() if top <= n <= bottom}
        return replace(
            self, rows={n: row for n, row in rows.items() if filled(row)}, first_column=left
        )

    def letter(self, column: int) -> str:
        letters, count = "", self.first_column + column + 1
        while count:
            count, last = divmod(count - 1, 26)
            letters = chr(ord("A") + last) + letters
        return letters

    def option(self, top: int, bottom: int, width: int) -> str:
        return f'cells="{self.letter(0)}{top}:{self.letter(width - 1)}{bottom}"'


def _position(letters: str) -> int:
    return sum((ord(each) - ord("A") + 1) * 26**j for j, each in enumerate(letters[::-1])) - 1


def filled(row: list[Any]) -> int:
    return len(row) - row.count("")


def check_cell_count(count: int) -> None:
    if count > MAX_CELLS:
        raise InputError(f"has more than {MAX_CELLS:,} cells, which is the limit")
