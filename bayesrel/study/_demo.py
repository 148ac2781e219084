"""The bundled beam study, laid out in a folder for the user to edit."""

from pathlib import Path

from bayesrel._files import bundled, read_bytes, staged
from bayesrel.errors import FileError
from bayesrel.study._outputs import make_folder

_STUDY, _DATA = "rc_beams.toml", "rc_beams.csv"


def lay_out_demo(folder: Path) -> Path:
    """Returns the study file. A file that the user has changed is never replaced."""
    files = {
        _STUDY: read_bytes(bundled(f"examples/{_STUDY}")).replace(b"../datasets/", b""),
        _DATA: read_bytes(bundled(f"datasets/{_DATA}")),
        "rc_beams.md": read_bytes(bundled("datasets/README.md")),
    }
    for name, content in files.items():
        if (folder / name).exists() and read_bytes(folder / name) != content:
            raise FileError(
                f"{folder / name} differs from the demo's own, and is left as it is. Run your "
                f"version with 'bayesrel run {folder / _STUDY} --out {folder}', "
                "or use another --out"
            )
    make_folder(folder)
    with staged(folder) as scratch:
        for name, content in files.items():
            (scratch / name).write_bytes(content)
    return folder / _STUDY
