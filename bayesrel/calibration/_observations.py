"""What each test says about its specimen's capacity."""

from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesrel._arguments import Array, choice, refuse
from bayesrel._messages import counted, listed, rows, warn
from bayesrel._results import read_only
from bayesrel.errors import InputError
from bayesrel.expressions._quantity import Evaluated, FormulaLike, Quantity, described_gaps
from bayesrel.tables._columns import as_table

KINDS = {
    "equal": "measured value",
    "at_least": "lower bound",
    "at_most": "upper bound",
    "between": "interval",
}


class Observations:
    """A table of tests, and what each row says about the capacity.

    Parameters
    ----------
    table
        A DataFrame, or a mapping of columns. It is copied. Messages cite its index labels.
    measured
        The column, formula or function that gives the load reached.
    at_least
        True where the capacity is at least the measured value: the specimen survived, or
        failed another way first. A column, formula, function, or one truth value for each row.
    at_most
        True where the specimen failed at an unknown load up to the measured value.
    between
        Two columns or formulas, the ends of an interval that holds the capacity. Rows that have
        neither end use ``measured``. An end that is empty or infinite is open.
    missing
        ``"raise"`` refuses rows that lack a value they need, and names them. ``"drop"`` leaves
        them out, here and when a model needs a cell that is empty, and lists them in ``dropped``.

    Examples
    --------
    >>> table = {"V": [61.0, 58.5, 70.0], "mode": ["shear", "shear", "flexure"]}
    >>> br.Observations(table, measured="V", at_least="mode == 'flexure'")
    Observations of V: 3 tests (2 measured values and 1 lower bound)
    """

    _table: pd.DataFrame
    _lower: Array  # NaN in the rows that are dropped
    _upper: Array
    _response: str
    _missing: str
    _warnings: tuple[str, ...]

    def __init__(
        self,
        table: pd.DataFrame | Mapping[str, Any],
        measured: FormulaLike | None = None,
        *,
        at_least: FormulaLike | ArrayLike | None = None,
        at_most: FormulaLike | ArrayLike | None = None,
        between: Sequence[FormulaLike] | None = None,
        missing: Literal["raise", "drop"] = "raise",
    ) -> None:
        choice("missing", missing, ("raise", "drop"))
        if measured is None and between is None:
            raise InputError("Observations needs measured=, the column with the test results")
        reader = _Reader(as_table("table", table))
        lower, upper = reader.limits(measured, at_least, at_most, between)
        dropped = rows_to_drop(reader.gaps, reader.table.index, missing)
        lower[dropped] = upper[dropped] = np.nan
        response = measured if isinstance(measured, str) else "capacity"
        self._set(reader.table, lower, upper, response, missing, reader.doubts)
        warn(self._warnings)

    def _set(
        self,
        table: pd.DataFrame,
        lower: Array,
        upper: Array,
        response: str,
        missing: str,
        warnings: Sequence[str],
    ) -> "Observations":
        self._table, self._lower, self._upper = table, read_only(lower), read_only(upper)
        self._response, self._missing, self._warnings = response, missing, tuple(warnings)
        return self

    def _without(self, dropped: Array) -> "Observations":
        lower, upper = (np.where(dropped, np.nan, end) for end in (self._lower, self._upper))
        return object.__new__(Observations)._set(
            self._table, lower, upper, self._response, self._missing, self._warnings
        )

    def _joined(self, later: "Observations") -> "Observations":
        """The rows are numbered afresh if any label is in both tables."""
        afresh = self._table.index.isin(later._table.index).any()
        table = pd.concat([self._table, later._table], ignore_index=bool(afresh))
        lower, upper = np.append(self._lower, later._lower), np.append(self._upper, later._upper)
        doubts = list(dict.fromkeys(self._warnings + later._warnings))
        return object.__new__(Observations)._set(
            table, lower, upper, self._response, self._missing, doubts
        )

    @property
    def _used(self) -> Array:
        return ~np.isnan(self._lower)

    @property
    def table(self) -> pd.DataFrame:
        """A copy of the rows in use."""
        return self._table[self._used].copy()

    @property
    def dropped(self) -> tuple[Any, ...]:
        """The labels of the rows left out for missing values."""
        return tuple(self._table.index[~self._used].tolist())

    def to_frame(self) -> pd.DataFrame:
        """For each row in use: its ``kind``, and the capacity's ``lower`` and ``upper`` limits."""
        lower, upper = self._lower[self._used], self._upper[self._used]
        kind = np.select([lower == upper, np.isinf(upper), np.isinf(lower)], [0, 1, 2], 3)
        return pd.DataFrame(
            {"kind": np.array(list(KINDS))[kind], "lower": lower, "upper": upper},
            index=self._table.index[self._used],
        )

    def _measured_column(self) -> str | None:
        """The column that holds the test results, if ``measured`` is text that names only one."""
        names = Quantity.of_table("measured", self._response, self._table).named_inputs(())
        return names[0] if len(names) == 1 else None

    def _counts(self) -> dict[str, int]:
        kinds = self.to_frame()["kind"]
        return {kind: int((kinds == kind).sum()) for kind in KINDS}

    def _described(self) -> str:
        counts = {KINDS[kind]: count for kind, count in self._counts().items() if count}
        kinds = listed(counted(count, kind) for kind, count in counts.items())
        if len(counts) == 1 and len(self) > 1:
            kinds = f"all {next(iter(counts))}s"
        dropped = f"; left out for missing values: {rows(self.dropped)}" if self.dropped else ""
        return f"{counted(len(self), 'test')} ({kinds}){dropped}"

    def __len__(self) -> int:
        return int(self._used.sum())

    def __repr__(self) -> str:
        return f"Observations of {self._response}: {self._described()}"


def rows_to_drop(gaps: Mapping[str, Array], labels: pd.Index, missing: str) -> Array:
    dropped = np.any([np.zeros(len(labels), dtype=bool), *gaps.values()], axis=0)
    if dropped.all():
        raise InputError(f"no row is complete: {described_gaps(gaps, labels)}")
    if dropped.any() and missing != "drop":
        raise InputError(
            f"{described_gaps(gaps, labels)}. Fill the cells, or leave out "
            f'{counted(int(dropped.sum()), "row")} with missing="drop"'
        )
    return dropped


def add_gaps(total: dict[str, Array], gaps: Mapping[str, Array], within: Any = True) -> None:
    for name, gap in gaps.items():
        if (gap & within).any():
            total[name] = total.get(name, False) | (gap & within)


class _Reader:
    """Turns the arguments of Observations into limits, and notes what is missing."""

    def __init__(self, table: pd.DataFrame) -> None:
        self.table = table
        self.gaps: dict[str, Array] = {}
        self.doubts: list[str] = []

    def limits(
        self, measured: Any, at_least: Any, at_most: Any, between: Any
    ) -> tuple[Array, Array]:
        low, high = self.ends(between)
        ranged = ~(np.isnan(low) & np.isnan(high))
        low, high = np.where(np.isnan(low), -np.inf, low), np.where(np.isnan(high), np.inf, high)
        self.forbid(low > high, "between: the lower end is above the upper end")
        self.forbid(ranged & np.isinf(low) & np.isinf(high), "between: neither end is finite")

        if measured is None:
            value = np.full(len(ranged), np.nan)
            add_gaps(self.gaps, {"between": ~ranged})
        else:
            value, gaps = self.evaluate("measured", measured)
            add_gaps(self.gaps, gaps, ~ranged)
        self.forbid(np.isinf(value) & ~ranged, "measured: the value is infinite")
        self.forbid((value < low) | (value > high), "measured: the value lies outside between")
        self.forbid(
            ranged & (np.isinf(low) | np.isinf(high)) & (low < value) & (value < high),
            "between has one end only, and measured gives another value; empty one of the two",
        )

        above = self.flags("at_least", at_least, ~ranged)
        below = self.flags("at_most", at_most, ~ranged)
        self.forbid(above & below, "at_least and at_most are both true")
        self.forbid(above & ranged & np.isfinite(high), "at_least is true, but between has an end")
        self.forbid(below & ranged & np.isfinite(low), "at_most is true, but between has an end")
        return (
            np.where(ranged, low, np.where(below, -np.inf, value)),
            np.where(ranged, high, np.where(above, np.inf, value)),
        )

    def forbid(self, bad: Array, problem: str) -> None:
        if bad.any():
            raise InputError(f"{problem} in {rows(self.table.index[bad])}")

    def evaluate(self, role: str, source: Any) -> Evaluated:
        quantity = Quantity.of_table(role, source, self.table)
        result = quantity.evaluate(self.table)
        self.doubts += quantity.doubts(self.table)
        self.forbid(np.isnan(result.values) & ~result.missing, f"{role}: the value is not a number")
        return result

    def ends(self, between: Any) -> tuple[Array, Array]:
        if between is None:
            return np.full(len(self.table), np.nan), np.full(len(self.table), np.nan)
        if not isinstance(between, list | tuple) or len(between) != 2:
            raise refuse("between", "two columns or formulas, (low, high)", between)
        low, high = (self.evaluate("between", end).values for end in between)
        return low, high

    def flags(self, role: str, source: Any, needed: Array) -> Array:
        if source is None:
            return np.zeros(len(self.table), dtype=bool)
        if isinstance(source, str) or callable(source):
            values, gaps = self.evaluate(role, source)
        else:
            values = self.given_flags(role, source)
            gaps = {role: np.isnan(values)}
        add_gaps(self.gaps, gaps, needed)
        self.forbid(
            ~np.isnan(values) & (values != 0) & (values != 1),
            f'{role} must be true or false (1 or 0), as a comparison like "mode == 3" is; '
            "it is neither",
        )
        return values == 1

    def given_flags(self, role: str, source: Any) -> Array:
        if isinstance(source, pd.Series) and not source.index.equals(self.table.index):
            raise InputError(f"{role}: the Series and the table have different indexes")
        try:
            if np.shape(source) == (len(self.table),):
                return pd.Series(source).to_numpy(dtype=float, na_value=np.nan)
        except (TypeError, ValueError):
            pass
        raise refuse(role, f"a formula, a function or {len(self.table)} truth values", source)
