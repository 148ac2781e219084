"""A NumPy function of whitened points as a PyTensor operation, with a gradient by differences."""

from collections.abc import Callable
from typing import Any

import numpy as np

from bayesrel import _compat
from bayesrel._arguments import Array
from bayesrel.calibration._peak import value_and_slope

pt = _compat.with_arviz("pytensor.tensor")
Op: Any = _compat.with_arviz("pytensor.graph.op").Op


class Evaluated(Op):
    """Its outputs are the vector of values, and their slopes (coordinate, value)."""

    itypes, otypes = [pt.dvector], [pt.dvector, pt.dmatrix]

    def __init__(self, function: Callable[[Array], Array]) -> None:
        self.function = function

    def perform(self, node: Any, inputs: list[Array], outputs: list[list[Any]]) -> None:
        outputs[0][0], outputs[1][0] = map(np.array, value_and_slope(self.function, inputs[0]))

    def pullback(self, inputs: list[Any], outputs: list[Any], changes: list[Any]) -> list[Any]:
        return [outputs[1] @ changes[0]]


if not hasattr(Op, "pullback"):  # its name before PyTensor 3
    Evaluated.L_op = Evaluated.pullback
