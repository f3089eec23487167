"""Passes that time a wave at ever longer offsets, and refit the model.

A *wave* is the PP or the PS reflections, and x is the vector of a model's scaled free parameters.
*Statics* are shifts, one for each reflector and CMP, that move the model's times onto the events.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.prestack.bottoms import nearest
from jaxmoveout.prestack.guided_picking import SHORT_OF_GRAZING, GuidedPicker, MeasuredTimes
from jaxmoveout.prestack.recording import Recording
from jaxmoveout.prestack.refitting import Refitter
from jaxmoveout.prestack.reflectors import ChosenHorizons

APERTURES = 1.2, 1.55, 2.0, 2.6, 3.3, 4.2  # offset divided by depth, pass by pass
TURNING_APERTURE = APERTURES[2]  # the pass in which other azimuths of the rock's axes are tried


class WaveState(NamedTuple):
    """One wave's picker, and its picks so far. The arrays are (reflectors, traces), in s."""

    picker: GuidedPicker
    statics: np.ndarray
    measured: MeasuredTimes | None = None
    predicted: np.ndarray | None = None  # by the model that guided the measuring


def picker_of(recording: Recording, events: Table, others: Table | None) -> GuidedPicker:
    """A picker for one wave, with each reflector's depth taken as V·t0/2 at the nearest event.

    ``events`` are the scan's events on the chosen reflectors. ``others`` are its remaining events,
    which the picking avoids.
    """
    depth = [
        (rows["t0"] * rows["vnmo"] / 2)[nearest(np.c_[rows["x"], rows["y"]], recording.places)]
        for _, rows in events.groups("reflector")
    ]
    return GuidedPicker(recording, np.array(depth)[:, recording.cmp], others)


def first_wave(
    refitter: Refitter, x: np.ndarray, recording: Recording, choice: ChosenHorizons, seeds: Table
) -> WaveState:
    """The P wave before any picking, with statics that move the model's times onto the ``seeds``.

    Those are the times of the scan's events.
    """
    picker = picker_of(recording, choice.events, choice.others)
    residual = seeds["time"] - refitter.predicted(x, seeds)
    cmp = nearest(recording.places, np.c_[seeds["sx"] + seeds["rx"], seeds["sy"] + seeds["ry"]] / 2)
    sums, counts = np.zeros((2, len(picker.depth), len(recording.places)))
    np.add.at(sums, (seeds["reflector"] - 1, cmp), np.nan_to_num(residual))
    np.add.at(counts, (seeds["reflector"] - 1, cmp), np.isfinite(residual))
    mean = sums / np.where(counts > 0, counts, np.nan)
    return WaveState(picker, picker.statics(mean[:, recording.cmp]))


def fit_widening_offsets(refitter: Refitter, x: np.ndarray, waves: list[WaveState]) -> np.ndarray:
    """Pick the last of the ``waves`` at ever longer offsets, refit after each pass, and return x.

    The last entry of ``waves`` is updated in place. Earlier waves keep their times.
    """
    offset_ratio, before = waves[-1].picker.offset_ratio, 0
    for widest in APERTURES:
        count = int((offset_ratio <= widest).sum())
        if count == before:
            continue
        refitter.say(f"timing P-{waves[-1].picker.recording.up} out to {widest:g} times the depth")
        waves[-1] = remeasured(refitter, x, waves[-1], widest)
        before = count
        tables = [
            wave.picker.binned_table(wave.measured, wave.predicted)
            for wave in waves
            if wave.measured and wave.predicted is not None
        ]
        times = concatenate(tables)
        # A layer with no times yet would be free to wander, so the last model guides once more.
        if len(np.unique(tables[0]["reflector"])) == len(offset_ratio):
            # Axes that the NMO ellipses left open show at long offsets.
            turn = widest == TURNING_APERTURE and len(waves) == 1
            x = refitter.fitted_over_azimuths(x, times) if turn else refitter.fitted(x, times).x[0]
    return x


def remeasured(refitter: Refitter, x: np.ndarray, wave: WaveState, widest: float) -> WaveState:
    """The wave picked anew around the times of the model x, out to ``widest`` times the depth.

    The statics are first updated from the residuals of its last picks.
    """
    picker, statics = wave.picker, wave.statics
    wanted = picker.offset_ratio <= widest / SHORT_OF_GRAZING
    predicted = np.full(wanted.shape, np.nan)
    predicted[wanted] = refitter.predicted(x, picker.rays(wanted))
    if wave.measured:
        residuals = wave.measured.time - predicted
        timed = np.isfinite(residuals).any(1, keepdims=True)
        statics = np.where(timed, picker.statics(residuals), statics)
    measured = picker.measure(predicted, statics, widest, wave.measured)
    return WaveState(picker, statics, measured, predicted)
