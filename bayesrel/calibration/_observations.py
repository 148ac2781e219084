"""What each test says about its specimen's capacity."""

import copy
from collections.abc import Mapping, Sequence
from typing import Any, Literal

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from bayesrel._arguments import Array, choice
from bayesrel._messages import counted, listed, rows, warn
from bayesrel._results import read_only
from bayesrel.calibration._limits import LimitReader
from bayesrel.errors import InputError
from bayesrel.expressions._quantity import FormulaLike, Quantity, described_gaps
from bayesrel.tables._columns import as_table, column, labels_of, with_like_labels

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
        The column, formula or function that gives the load reached. A cell such as ``>250`` or
        ``<250`` is a bound.
    at_least
        True where the capacity is at least the measured value: the specimen survived, or
        failed another way first. A column, formula, function, or one truth value for each row.
        A column may hold 1 and 0, yes and no, or words like run-out and failed.
    at_most
        True where the specimen failed at an unknown load up to the measured value.
    between
        Two columns or formulas, the ends of an interval that holds the capacity. Rows that have
        neither end use ``measured``. An end that is empty or infinite is open.
    missing
        ``"raise"`` refuses rows that lack a value they need, and names them. ``"drop"`` leaves
        them out, here and when a model needs a cell that is empty, and lists them in ``dropped``.
    group
        The column that names each test's laboratory or series.
    id
        The column that names each test, for the results of checks.
    measurement_sd, measurement_cov
        The known error of the measured value, to keep out of sigma: its sd in the same unit, or
        its c.o.v. A number, column, formula or function.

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
    _group: str | None
    _id: str | None
    _error: Array  # of measurement: a row of sds and one of c.o.v.s

    def __init__(
        self,
        table: pd.DataFrame | Mapping[str, Any],
        measured: FormulaLike | None = None,
        *,
        at_least: FormulaLike | ArrayLike | None = None,
        at_most: FormulaLike | ArrayLike | None = None,
        between: Sequence[FormulaLike] | None = None,
        missing: Literal["raise", "drop"] = "raise",
        group: str | None = None,
        id: str | None = None,
        measurement_sd: FormulaLike | float | None = None,
        measurement_cov: FormulaLike | float | None = None,
    ) -> None:
        choice("missing", missing, ("raise", "drop"))
        if measured is None and between is None:
            raise InputError("Observations needs measured=, the column with the test results")
        reader = LimitReader(as_table("table", table))
        lower, upper = reader.limits(measured, at_least, at_most, between)
        error = reader.error(measurement_sd, measurement_cov, lower, upper)
        group, id = reader.group(group, missing), reader.column_name("id", id)
        dropped = rows_to_drop(reader.gaps, reader.table.index, missing)
        lower[dropped] = upper[dropped] = np.nan
        response = measured if isinstance(measured, str) else "capacity"
        self._set(reader.table, lower, upper, response, missing, reader.doubts, error, group, id)
        warn(self._warnings)

    def _set(
        self,
        table: pd.DataFrame,
        lower: Array,
        upper: Array,
        response: str,
        missing: str,
        warnings: Sequence[str],
        error: Array,
        group: str | None,
        id: str | None,
    ) -> "Observations":
        self._table, self._lower, self._upper = table, read_only(lower), read_only(upper)
        self._response, self._missing = response, missing
        self._warnings = tuple(dict.fromkeys(warnings))
        self._error, self._group, self._id = read_only(error), group, id
        return self

    def _without(self, dropped: Array) -> "Observations":
        changed = copy.copy(self)
        changed._lower, changed._upper = (
            read_only(np.where(dropped, np.nan, end)) for end in (self._lower, self._upper)
        )
        return changed

    def _with_table(self, table: pd.DataFrame, doubts: Sequence[str]) -> "Observations":
        changed = copy.copy(self)
        changed._table, changed._warnings = table, (*self._warnings, *doubts)
        return changed

    def _joined(self, later: "Observations") -> "Observations":
        """The rows are numbered afresh if any label is in both tables."""
        if later._group != self._group:
            raise InputError(
                f"the earlier tests have group={self._group!r}, and the new ones {later._group!r}"
            )
        afresh = self._table.index.isin(later._table.index).any()
        table = pd.concat(with_like_labels(self._table, later._table), ignore_index=bool(afresh))
        lower, upper = np.append(self._lower, later._lower), np.append(self._upper, later._upper)
        return copy.copy(self)._set(
            table,
            lower,
            upper,
            self._response,
            self._missing,
            self._warnings + later._warnings,
            np.hstack([self._error, later._error]),
            self._group,
            self._id,
        )

    @property
    def _groups(self) -> tuple[Array, pd.Index] | None:
        """Each row's group as a whole number, and the groups' labels."""
        if self._group is None:
            return None
        codes, labels = pd.factorize(labels_of(column(self.table, self._group)), sort=True)
        return codes, pd.Index(labels, name=self._group)

    @property
    def _ids(self) -> pd.Index:
        """The name of each row in use."""
        if self._id is None:
            return self.table.index
        return pd.Index(self.table[self._id], name=self._id)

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
        groups = f" in {counted(len(self._groups[1]), 'group')}" if self._groups else ""
        return f"{counted(len(self), 'test')} ({kinds}){groups}{dropped}"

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
