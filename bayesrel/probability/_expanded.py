"""A variable that stands for several standard normals, as a random field does."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from typing import Any

from bayesrel._arguments import Array


class Expanded(ABC):
    @property
    @abstractmethod
    def _size(self) -> int: ...

    @property
    def _is_number(self) -> bool:
        """Whether its value is one number, which a formula can take."""
        return False

    @property
    def _doubts(self) -> Sequence[str]:
        return ()

    @abstractmethod
    def _realised(self, normals: Array) -> Any:
        """From its standard normals, which run along the last axis."""

    def _names(self, name: str) -> tuple[str, ...]:
        return tuple(f"{name}[{index + 1}]" for index in range(self._size))
