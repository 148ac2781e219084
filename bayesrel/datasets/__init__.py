"""Test databases that come with the package."""

import pandas as pd

from bayesrel import _arguments, _files

__all__ = ["load"]

_NAMES = ("rc_beams",)


def load(name: str) -> pd.DataFrame:
    """Return a bundled table of tests.

    ``"rc_beams"`` holds 393 slender reinforced-concrete beams without stirrups that failed in
    shear: ``id``; web width ``bw``, shear span ``a`` and effective depth ``d`` (mm); tension
    steel ``As`` (mm²); cylinder strength ``fc`` (MPa); shear at failure ``V`` (kN). The source is
    R. Sarkhosh (2014), PhD thesis, TU Delft; ``datasets/README.md`` has the full credit and the
    known defects.

    Examples
    --------
    >>> br.datasets.load("rc_beams").shape
    (393, 7)
    """
    _arguments.choice("name", name, _NAMES)
    return pd.read_csv(_files.bundled(f"datasets/{name}.csv"))
