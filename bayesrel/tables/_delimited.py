"""Text to a grid, with the delimiter that the text itself shows."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from itertools import islice

from bayesrel._arguments import refuse
from bayesrel.errors import InputError
from bayesrel.tables._cells import NUMBER, WORD, comment_in, kind_of
from bayesrel.tables._grid import Grid, check_cell_count, filled

SPACES, WIDE_SPACES = " ", "  "
# A file with tabs or semicolons has commas in its numbers more often than the reverse.
DELIMITERS = ("\t", ";", "|", ",", SPACES, WIDE_SPACES)
_ONE_COLUMN = "\0"
_DECLARED = re.compile(r'"?sep=(.)"?[ \t]*(?=[\r\n])', re.I)
_RULE = re.compile(r"[-=_:+]{3,}")
_SAMPLE_LINES = 300


def text_grid(text: str, delimiter: str | None) -> Grid:
    if re.match(r"\s*<(!doctype|html|table|\?xml)", text[:1000], re.I):
        raise InputError("this is a web page or XML, not a table; save it as CSV or xlsx")
    if declared := _DECLARED.match(text):
        text, delimiter = text[declared.end() :], delimiter or declared[1]
    if delimiter is not None and not (
        isinstance(delimiter, str) and len(delimiter) == 1 and delimiter not in '"\r\n'
    ):
        raise refuse("delimiter", 'one character, or " " for any white space', delimiter)
    delimiter = delimiter or _delimiter_of(text)
    marks = text.count(delimiter) if delimiter.strip(" ") else 0
    check_cell_count(marks + max(text.count("\n"), text.count("\r")))
    rows, count = {}, 0
    for number, row in enumerate(_records(text, delimiter), 1):
        check_cell_count(count := count + len(row))
        if filled(row) and not all(_RULE.fullmatch(cell) for cell in row if cell):
            rows[number] = row
    return Grid(rows, delimiter)


def split(line: str, delimiter: str) -> list[str]:
    """One line, in which a stray quote does no harm."""
    if delimiter == WIDE_SPACES:
        return [cell.strip('"') for cell in re.split(r"\s{2,}|\t", line.strip())]
    if delimiter == SPACES:
        cells = re.findall(r'"([^"]*)"|([^ \t\r\n]+)', line)
        return [(inside or bare).strip() for inside, bare in cells]
    try:
        cells = next(csv.reader([line.rstrip("\r\n")], delimiter=delimiter, skipinitialspace=True))
    except csv.Error as error:
        raise InputError(f"the line that begins {line[:30]!r}: {error}") from None
    return [cell.strip() for cell in cells]


def _records(text: str, delimiter: str) -> Iterator[list[str]]:
    """A quoted cell may hold line ends, so the rows are numbered as a spreadsheet shows them."""
    lines = io.StringIO(text, newline="")
    for number, line in enumerate(lines, 1):
        if '"' not in line or not delimiter.strip(" ") or comment_in(line.lstrip()) is not None:
            yield split(line, delimiter)
            continue
        cells = [cell.strip() for cell in line.split(delimiter)]
        if line.count('"') == 1 and '"' in cells[:-1]:  # a ditto mark
            yield cells
            continue
        # A space after a closing quote is harmless, but the strict reader refuses it.
        line = re.sub(rf'(?<=[^"]") +(?={re.escape(delimiter)}|\r|\n|$)', "", line)
        if line.count('"') % 2 == 0 and line.lstrip().startswith('"'):
            yield split(line, delimiter)
            continue
        rest = _from(line, lines)
        try:
            cells = next(csv.reader(rest, delimiter=delimiter, skipinitialspace=True, strict=True))
        except csv.Error as error:
            raise InputError(
                f"row {number}: a quote is misplaced or not closed ({error})"
            ) from None
        yield [cell.strip() for cell in cells]


def _from(first: str, later: Iterator[str]) -> Iterator[str]:
    yield first
    while line := next(later, ""):
        yield line


def _delimiter_of(text: str) -> str:
    lines = [line[:10_000] for line in islice(io.StringIO(text, newline=""), 10 * _SAMPLE_LINES)]
    lines = [line for line in lines if line.strip()]
    plain = [line for line in lines if comment_in(line.lstrip()) is None][:_SAMPLE_LINES]
    comments = [comment_in(line.lstrip()) for line in lines[:_SAMPLE_LINES]]
    plain = plain if len(plain) > 1 else lines[:_SAMPLE_LINES]
    numbers, headed, even, only_numbers = {}, {}, {}, {}
    for delimiter in DELIMITERS:
        rows = [split(line, delimiter) for line in plain]
        kinds = [Counter(map(kind_of, row)) for row in rows]
        values = [row for row, kind in zip(rows, kinds, strict=True) if kind[NUMBER]] or rows
        width, count = (Counter(map(len, values[::-1])).most_common(1) or [(0, 0)])[0]
        if width > 1:
            numbers[delimiter] = sum(kind[NUMBER] for kind in kinds)
            only_numbers[delimiter] = sum(not kind[WORD] for kind in kinds) >= 0.7 * len(values)
            even[delimiter] = count >= 0.9 * len(values)
            headed[delimiter] = any(
                kind[WORD] > max(kind[NUMBER], width / 2) and abs(len(row) - width) <= 1
                for row, kind in zip(rows, kinds, strict=True)
            ) and (delimiter.strip(" ") != "" or _has_header(rows, width))
            headed[delimiter] |= _has_header([split(c, delimiter) for c in comments if c], width)
    if not any(headed.values()) and _is_one_column(plain):
        return _ONE_COLUMN
    options = [d for d in numbers if headed[d]] or list(numbers)
    most = max((numbers[d] for d in options), default=0)
    options = [d for d in options if numbers[d] >= most / 2]
    spaced = SPACES in options and headed[SPACES] and only_numbers[SPACES]
    if options[:1] == [","] and spaced:  # the commas are inside the numbers
        return SPACES
    if options[:1] == ["\t"] and not even["\t"] and even.get(SPACES):  # tabs only align it
        return SPACES
    if options == [",", SPACES, WIDE_SPACES][: len(options)] and not any(headed.values()):
        return max(options, key=numbers.__getitem__, default=",")
    return options[0]


def _has_header(rows: list[list[str]], width: int) -> bool:
    return any(len(row) == width and NUMBER not in map(kind_of, row) for row in rows)


def _is_one_column(lines: list[str]) -> bool:
    """A name over cells that are each one number, though perhaps with a comma or a space."""
    numbers = [kind_of(line.strip().strip('"')) == NUMBER for line in lines]
    first = numbers.index(True) if any(numbers) else 0
    named = first > 0 and not any(mark in lines[first - 1] for mark in "\t;|,")
    return named and sum(numbers) >= (len(lines) - first) / 2
