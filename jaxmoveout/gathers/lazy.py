"""Sequences of gathers that hold no samples."""

from abc import abstractmethod
from collections.abc import Sequence
from typing import overload

from jaxmoveout.gathers.gather import Gather


class LazyGathers(Sequence[Gather]):
    """Each gather is read when it is asked for."""

    @abstractmethod
    def _gather(self, index: int) -> Gather: ...

    def position(self, index: int) -> tuple[float, float]:
        """A gather's x and y. A subclass that knows them without the samples saves the reading."""
        return (gather := self._gather(index)).x, gather.y

    @overload
    def __getitem__(self, index: int) -> Gather: ...

    @overload
    def __getitem__(self, index: slice) -> list[Gather]: ...

    def __getitem__(self, index: int | slice) -> Gather | list[Gather]:
        if isinstance(index, slice):
            return [self._gather(k) for k in range(len(self))[index]]
        return self._gather(index)


def position_of(gathers: Sequence[Gather], index: int) -> tuple[float, float]:
    """The x and y of one of some gathers, km."""
    if isinstance(gathers, LazyGathers):
        return gathers.position(index)
    return gathers[index].x, gathers[index].y
