"""What makes a model this model: digests of its code, and of all that the code refers to."""

import dis
import functools
import hashlib
import itertools
import numbers
import os
import sys
import sysconfig
from collections.abc import Iterator, Mapping
from contextlib import suppress
from enum import Enum
from types import CodeType, FunctionType, MethodType, ModuleType
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from bayesrel.expressions import Formula

_LIBRARIES = tuple({sysconfig.get_path(kind) for kind in ("stdlib", "purelib", "platlib")})
_GROWING = {"append", "add", "extend", "write", "put"}
_DEEPEST, _DEEPEST_IN_A_LIBRARY = 12, 2


def fingerprint(model: Any) -> dict[str, str]:
    """By part, so that an error can say which part has changed."""
    walk = _Walk()
    walk.visit("the model", model, 0)
    return {part: digest.hexdigest()[:16] for part, digest in walk.parts.items()}


class _Walk:
    def __init__(self) -> None:
        self.parts: dict[str, Any] = {}
        self._seen: dict[int, Any] = {}  # the values are held so that no id is used again

    def note(self, part: str, content: Any) -> None:
        data = content if isinstance(content, bytes) else ascii(content).encode()
        self.parts.setdefault(part, hashlib.sha256()).update(data + b"\0")

    def visit(self, part: str, value: Any, depth: int) -> None:
        if value is None or isinstance(value, numbers.Number | str | bytes | Enum | range):
            self.note(part, value.item() if isinstance(value, np.generic) else value)
        elif isinstance(value, os.PathLike | Formula | np.bool_):
            self.note(part, str(value))
        elif depth < _DEEPEST and id(value) not in self._seen:
            self._seen[id(value)] = value
            for name, inner in self._inside(part, value):
                self.visit(name, inner, depth + 1)

    def _inside(self, part: str, value: Any) -> Iterator[tuple[str, Any]]:
        if isinstance(value, np.ndarray):
            yield part, value.shape
            yield part, value.tolist() if value.dtype.hasobject else value.tobytes()
        elif sparse.issparse(value):
            matrix = sparse.coo_array(value)
            yield part, (matrix.data, *matrix.coords)
        elif isinstance(value, pd.DataFrame | pd.Series):
            yield part, (value.to_numpy(), [list(map(str, axis)) for axis in value.axes])
        elif isinstance(value, Mapping):
            yield from ((part, item) for item in value.items())
        elif isinstance(value, list | tuple):
            yield from ((part, item) for item in (len(value), *value))
        elif isinstance(value, set | frozenset):
            yield part, sorted(map(repr, value))
        elif isinstance(value, functools.partial):
            yield part, (value.func, value.args)
            yield from ((repr(name), given) for name, given in value.keywords.items())
        elif isinstance(value, MethodType):
            yield part, (value.__func__, value.__self__)
        elif isinstance(value, FunctionType):
            yield from _of_function(part, value)
        elif isinstance(value, ModuleType):
            yield part, value.__name__
        else:
            yield from _of_object(part, value)


def _is_users(value: Any) -> bool:
    module = value if isinstance(value, ModuleType) else sys.modules.get(value.__module__ or "")
    name, file = getattr(module, "__name__", "__main__"), getattr(module, "__file__", None)
    if name.partition(".")[0] in ("bayesrel", *sys.stdlib_module_names):
        return False
    return name == "__main__" or not (file or "").startswith(_LIBRARIES)


def _of_function(part: str, function: FunctionType) -> Iterator[tuple[str, Any]]:
    cells = {}
    for name, cell in zip(function.__code__.co_freevars, function.__closure__ or (), strict=True):
        with suppress(ValueError):  # not yet assigned
            cells[name] = cell.cell_contents
    if hasattr(function, "__wrapped__"):
        yield part, function.__wrapped__
    if not _is_users(function):
        yield part, function.__qualname__
        return
    codes = list(_nested(function.__code__))
    yield f"the code of {part} (or the version of Python)", [_steps(code) for code in codes]
    yield f"the defaults of {part}", (function.__defaults__, function.__kwdefaults__)
    mentioned = sorted({name for code in codes for name in code.co_names})
    read = {s.argval for code in codes for s in dis.get_instructions(code) if "GLOBAL" in s.opname}
    known = {k: function.__globals__[k] for k in read if k in function.__globals__} | cells
    for name in sorted(known.keys() - _written(codes)):
        yield repr(name), known[name]
        if isinstance(known[name], ModuleType) and _is_users(known[name]):
            inner = vars(known[name])
            yield from ((f"'{name}.{k}'", inner[k]) for k in mentioned if k in inner)


def _of_object(part: str, value: Any) -> Iterator[tuple[str, Any]]:
    kind = value if isinstance(value, type) else type(value)
    if hasattr(kind, "_identity") and kind is not value:
        yield from value._identity().items()
        return
    yield part, getattr(value, "__name__", kind.__name__)
    state = getattr(value, "__dict__", {}) if kind is not value else {}
    if not _is_users(kind):
        yield part, (state.get("__wrapped__"), state.get("pyfunc"), state.get("py_func"))
        yield part, list(_arrays(value, _DEEPEST_IN_A_LIBRARY))
        return
    members = {
        k: v for base in kind.__mro__[::-1] if _is_users(base) for k, v in vars(base).items()
    }
    members = {k: getattr(v, "fget", getattr(v, "__func__", v)) for k, v in members.items()}
    state = state | {k: getattr(value, k, None) for k in getattr(kind, "__slots__", ())}
    call = members.get("__call__")
    own = _written(list(_nested(call.__code__))) if isinstance(call, FunctionType) else set()
    for name, member in sorted((members | state).items()):
        if name not in own and (name == "__call__" or not name.startswith(("__", "_abc"))):
            yield f"'{kind.__name__}.{name}'", member


def _arrays(value: Any, depth: int) -> Iterator[Any]:
    """Of a library's object, such as a mesh, only the public arrays: the rest may be caches."""
    for name, inner in sorted(getattr(value, "__dict__", {}).items()):
        if name.startswith("_") or isinstance(inner, ModuleType | type):
            continue
        if isinstance(inner, np.ndarray) or sparse.issparse(inner):
            yield inner
        elif depth:
            yield from _arrays(inner, depth - 1)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _steps(code: CodeType) -> bytes:
    """Without line numbers, comments or docstrings, so that moving a function changes nothing."""

    def operand(value: Any) -> Any:
        if isinstance(value, frozenset):
            return sorted(map(repr, value))
        return None if isinstance(value, CodeType) else value

    steps = [(step.opname, operand(step.argval)) for step in dis.get_instructions(code)]
    return ascii((code.co_varnames[: code.co_argcount + code.co_kwonlyargcount], steps)).encode()


def _written(codes: list[CodeType]) -> set[str]:
    """The names of counters and logs, which differ from one run to the next."""
    names = set()
    for code in codes:
        steps = list(dis.get_instructions(code))
        for step, after in itertools.pairwise(steps):
            if after.argval in _GROWING if isinstance(after.argval, str) else False:
                names.add(step.argval)
        for first, second, third in zip(steps, steps[1:], steps[2:], strict=False):
            if first.argval == 1 and second.argrepr == "+=" and third.positions:
                start = third.positions.lineno, third.positions.col_offset
                names |= {
                    step.argval
                    for step in steps
                    if step.positions
                    and (step.positions.lineno, step.positions.col_offset) == start
                    and step.opname.startswith("LOAD")
                }
    return {name for name in names if isinstance(name, str)}
