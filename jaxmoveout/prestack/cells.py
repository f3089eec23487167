"""Bins of offset and azimuth, in each of which one traveltime stands for those of many traces."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.timing import TINY
from jaxmoveout.prestack.recording import Recording

OFFSET_BINS = 5, 4  # of an event at a CMP: along one azimuth, and in each of many
AZIMUTH_BINS = 6  # in 180°
FEWEST_OFFSET_BINS = 24  # of an event over all CMPs, so that a single gather still gives η
FIRST_EDGE = 0.07  # of 180°, so that no edge of a bin runs along a survey's axes


class Cells(NamedTuple):
    """Measured times sorted into bins of offset and azimuth. Each array runs over the times."""

    cell: np.ndarray  # the number of its bin, from 0
    weight: np.ndarray
    distance: np.ndarray  # the length of its offset, km

    def total(self, values: np.ndarray | float) -> np.ndarray:
        """Σ weight·value in each bin, where NaN counts as zero."""
        return np.bincount(self.cell, self.weight * np.nan_to_num(values))

    def mean(self, values: np.ndarray) -> np.ndarray:
        """The weighted mean in each bin."""
        return self.total(values) / (self.total(1) + TINY)

    @property
    def central(self) -> np.ndarray:
        """For each bin, the index of the time whose offset is nearest the mean."""
        off_centre = np.abs(self.distance - self.mean(self.distance)[self.cell])
        order = np.lexsort((off_centre, self.weight == 0, self.cell))
        return order[np.unique(self.cell[order], return_index=True)[1]]


def cells_of(
    recording: Recording,
    event: np.ndarray,
    offset: np.ndarray,
    farthest: np.ndarray,
    weight: np.ndarray,
) -> Cells:
    """Sort measured times into bins of offset and azimuth, apart for each event at each CMP.

    For each time, ``event`` numbers its event, ``offset`` is its offset vector (times, 2),
    ``farthest`` is that event's longest offset in km, and ``weight`` is its weight in the means.
    The ``recording`` sets how many bins there are.
    """
    distance = np.hypot(*offset.T)
    rings = max(OFFSET_BINS[recording.wide_azimuth], FEWEST_OFFSET_BINS // len(recording.places))
    ring = np.minimum(rings * distance / (farthest + TINY), rings - 1)
    # A pure mode has the same time at opposite offsets, and a converted wave has not.
    azimuth = np.arctan2(offset[:, 1], offset[:, 0]) / np.pi + FIRST_EDGE
    half_turns = 1 if recording.up == "P" else 2
    sector = azimuth % half_turns * (AZIMUTH_BINS if recording.wide_azimuth else 1)
    keys = np.c_[event, ring, sector].astype(int)
    return Cells(np.unique(keys, axis=0, return_inverse=True)[1].ravel(), weight, distance)
