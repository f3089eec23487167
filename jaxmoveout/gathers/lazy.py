"""Sequences of gathers that read their samples only on demand."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import overload

from jaxmoveout.gathers.gather import Gather


class LazyGathers(Sequence[Gather]):
    """A sequence of gathers, each of which is read when it is asked for."""

    @abstractmethod
    def _gather(self, index: int) -> Gather: ...

    def position(self, index: int) -> tuple[float, float]:
        """A gather's x and y in km. A subclass may give them without reading the samples."""
        gather = self._gather(index)
        return gather.x, gather.y

    @overload
    def __getitem__(self, index: int) -> Gather: ...

    @overload
    def __getitem__(self, index: slice) -> list[Gather]: ...

    def __getitem__(self, index: int | slice) -> Gather | list[Gather]:
        if isinstance(index, slice):
            return [self._gather(k) for k in range(len(self))[index]]
        return self._gather(index)


def position_of(gathers: Sequence[Gather], index: int) -> tuple[float, float]:
    """The x and y in km of ``gathers[index]``, without reading its samples if that is possible."""
    if isinstance(gathers, LazyGathers):
        return gathers.position(index)
    return gathers[index].x, gathers[index].y
