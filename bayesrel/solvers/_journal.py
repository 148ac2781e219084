"""Finished runs in an SQLite file. ``docs/formats.md`` describes it."""

import json
import math
import sqlite3
from collections.abc import Iterator, Mapping, Sequence
from contextlib import closing, contextmanager
from datetime import UTC, datetime
from pathlib import Path

import pandas as pd

from bayesrel._arguments import flag, instance
from bayesrel._files import FilePath, as_path
from bayesrel._messages import listed
from bayesrel._version import __version__
from bayesrel.errors import FileError, InputError
from bayesrel.solvers._run import Point, Run

FORMAT_VERSION = 1
_TABLES = (
    "CREATE TABLE about (name TEXT PRIMARY KEY, value TEXT NOT NULL)",
    "CREATE TABLE runs (id INTEGER PRIMARY KEY, inputs TEXT NOT NULL, g REAL, "
    "error TEXT NOT NULL, seconds REAL NOT NULL, finished TEXT NOT NULL)",
)


class Journal:
    """A file of finished runs, for one model.

    A model is known by its code and by the values, functions and files that the code refers to.

    Parameters
    ----------
    label
        Text that must match as well. Use it for what the code does not show, such as the version
        of a solver or of a file that the model reads.
    trust
        Accept the journal although the model looks different, because you know that it gives
        the same values. From then on the journal belongs to the model as it is now.
    """

    def __init__(self, path: FilePath, *, label: str = "", trust: bool = False) -> None:
        self._path = as_path(path).absolute()
        self._label, self._trust = instance("label", label, str), flag("trust", trust)

    @property
    def path(self) -> Path:
        return self._path

    def to_frame(self) -> pd.DataFrame:
        """Every run in the order in which it ended: the inputs, then g, error and seconds."""
        with self._transaction("rw") as database:
            self._about(database)
            return runs_table(_read(database))

    def __repr__(self) -> str:
        return f"Journal({str(self._path)!r})"

    @contextmanager
    def _transaction(self, mode: str) -> Iterator[sqlite3.Connection]:
        try:
            address = f"{self._path.as_uri()}?mode={mode}"
            with closing(sqlite3.connect(address, 60, uri=True)) as database, database:
                yield database
        except InputError:
            raise
        except (sqlite3.Error, ValueError, TypeError, KeyError) as error:
            raise FileError(f"cannot use {self._path} as a journal: {error}") from error

    def _about(self, database: sqlite3.Connection) -> dict[str, str]:
        tables = {name for (name,) in database.execute("SELECT name FROM sqlite_master")}
        about = dict(database.execute("SELECT name, value FROM about") if "about" in tables else ())
        if about.get("format") != "journal":
            raise FileError(f"{self._path} is not a journal that bayesrel wrote")
        if about["format_version"] != str(FORMAT_VERSION):
            raise FileError(
                f"{self._path} has format version {about['format_version']}, and bayesrel "
                f"{__version__} reads version {FORMAT_VERSION}. Upgrade bayesrel"
            )
        return about

    def _labelled(self, model: Mapping[str, str]) -> dict[str, str]:
        return dict(sorted({**model, "the label": self._label}.items()))

    def _resume(self, model: Mapping[str, str]) -> list[Run]:
        """The earlier runs, if they are of this model. The file is made if there is none."""
        model = self._labelled(model)
        with self._transaction("rwc") as database:
            database.execute("BEGIN IMMEDIATE")
            if not database.execute("SELECT 1 FROM sqlite_master").fetchone():
                for table in _TABLES:
                    database.execute(table)
                about = {"format": "journal", "format_version": FORMAT_VERSION, "model": "{}"}
                database.executemany("INSERT INTO about VALUES (?, ?)", about.items())
            stored, runs = json.loads(self._about(database)["model"]), _read(database)
            changed = [part for part in stored | model if stored.get(part) != model.get(part)]
            if changed and not self._trust and any(not run.error for run in runs):
                raise InputError(
                    f"{self._path} is the journal of a different model; what differs: "
                    f"{listed(changed, 5)}. Use another file or, if the model gives the same "
                    "values as before, br.solvers.Journal(path, trust=True)"
                )
            if changed and not self._trust:  # crashes of a model that never ran say nothing
                database.execute("DELETE FROM runs")
                runs = []
            database.execute("UPDATE about SET value = ? WHERE name = 'model'", [json.dumps(model)])
        return runs

    def _add(self, run: Run, model: Mapping[str, str]) -> None:
        now = datetime.now(UTC).isoformat(timespec="seconds")
        row = json.dumps(run.inputs), None if run.error else run.value, run.error, run.seconds, now
        with self._transaction("rw") as database:
            added = database.execute(
                "INSERT INTO runs SELECT NULL, ?, ?, ?, ?, ? FROM about "
                "WHERE name = 'model' AND value = ?",
                (*row, json.dumps(self._labelled(model))),
            )
            if not added.rowcount:
                raise FileError(f"{self._path} has since been given to another model")


def _read(database: sqlite3.Connection) -> list[Run]:
    rows = database.execute("SELECT inputs, g, error, seconds FROM runs ORDER BY id")
    return [
        Run(dict(json.loads(inputs)), math.nan if error else float(g), error, seconds)
        for inputs, g, error, seconds in rows
    ]


def key_of(inputs: Point) -> str:
    return repr(sorted((name, value + 0.0) for name, value in inputs.items()))


def runs_table(runs: Sequence[Run]) -> pd.DataFrame:
    table = pd.DataFrame([run.inputs for run in runs], pd.RangeIndex(len(runs), name="run"))
    for name, field in (("g", "value"), ("error", "error"), ("seconds", "seconds")):
        while name in table:  # an input has that name
            name += "_"
        table[name] = [getattr(run, field) for run in runs]
    return table
