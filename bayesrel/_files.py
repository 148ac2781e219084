"""Writing files so that a failure or Ctrl-C leaves the earlier ones whole."""

import os
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeAlias

from bayesrel.errors import FileError, InputError

FilePath: TypeAlias = str | os.PathLike[str]


def as_path(path: Any) -> Path:
    if not isinstance(path, str | os.PathLike):
        raise InputError(f"path must be a file name or a Path; got {type(path).__name__}")
    return Path(os.path.expanduser(path))  # noqa: PTH111 (Path's own fails on "~$walls.xlsx")


def read_bytes(path: Path, most: int = -1) -> bytes:
    try:
        with path.open("rb") as stream:
            large = 0 <= most < os.fstat(stream.fileno()).st_size
            content = b"" if large else stream.read(most + 1 or -1)  # a pipe states no size
    except (OSError, ValueError) as error:
        raise FileError(f"cannot read {path}: {getattr(error, 'strerror', error)}") from error
    if large or 0 <= most < len(content):
        raise InputError(f"{path}: is larger than {most / 1e6:g} MB, which is the limit")
    return content


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Yield a scratch folder whose files move into ``folder`` once all of them are written."""
    try:
        with tempfile.TemporaryDirectory(dir=folder, prefix=".bayesrel-") as scratch:
            yield Path(scratch)
            written = sorted(Path(scratch).iterdir())
            for file in written:
                if (folder / file.name).is_dir():
                    raise FileError(f"cannot write {folder / file.name}: it is a folder")
                with file.open("rb+") as stream:
                    os.fsync(stream.fileno())
            for file in written:
                file.replace(folder / file.name)
    except FileError:
        raise
    except OSError as error:
        raise FileError(f"cannot write in {folder}: {error.strerror or error}") from error


def bundled(name: str) -> Path:
    """A data or example file: inside the package when installed, beside it in a checkout."""
    package = Path(__file__).parent
    installed = package / "_bundled"
    return (installed if installed.is_dir() else package.parent) / name
