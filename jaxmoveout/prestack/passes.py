"""Passes that time a wave at ever longer offsets, and refit the model."""

from typing import NamedTuple

import numpy as np

from jaxmoveout.base.table import Table, concatenate
from jaxmoveout.prestack.bottoms import (
    nearest,
)
from jaxmoveout.prestack.following import SHORT_OF_GRAZING, Follower, Measured
from jaxmoveout.prestack.recording import Recording
from jaxmoveout.prestack.reflectors import Choice
from jaxmoveout.prestack.stepping import Stepper

APERTURES = 1.2, 1.55, 2.0, 2.6, 3.3, 4.2  # offset over depth, pass by pass
LONG = APERTURES[2]


class Wave(NamedTuple):
    """One wave's part in the fit so far. The arrays are (reflectors, traces)."""

    follower: Follower
    statics: np.ndarray
    measured: Measured | None = None
    predicted: np.ndarray | None = None  # by the model that guided the measuring


def follower_of(recording: Recording, events: Table, others: Table | None) -> Follower:
    depth = [
        (rows["t0"] * rows["vnmo"] / 2)[nearest(np.c_[rows["x"], rows["y"]], recording.places)]
        for _, rows in events.groups("reflector")
    ]
    return Follower(recording, np.array(depth)[:, recording.cmp], others)


def first_wave(
    stepper: Stepper, x: np.ndarray, recording: Recording, choice: Choice, seeds: Table
) -> Wave:
    """Its guide passes through the scan's events."""
    follower = follower_of(recording, choice.events, choice.others)
    late = seeds["time"] - stepper.predicted(x, seeds)
    cmp = nearest(recording.places, np.c_[seeds["sx"] + seeds["rx"], seeds["sy"] + seeds["ry"]] / 2)
    sums, counts = np.zeros((2, len(follower.depth), len(recording.places)))
    np.add.at(sums, (seeds["reflector"] - 1, cmp), np.nan_to_num(late))
    np.add.at(counts, (seeds["reflector"] - 1, cmp), np.isfinite(late))
    mean = sums / np.where(counts > 0, counts, np.nan)
    return Wave(follower, follower.statics(mean[:, recording.cmp]))


def opened(stepper: Stepper, x: np.ndarray, waves: list[Wave]) -> np.ndarray:
    """The last wave's offsets opened up pass by pass. Earlier waves keep their times."""
    reach, before = waves[-1].follower.reach, 0
    for widest in APERTURES:
        if (count := int((reach <= widest).sum())) == before:
            continue
        stepper.say(f"timing P-{waves[-1].follower.recording.up} out to {widest:g} times the depth")
        waves[-1], before = remeasured(stepper, x, waves[-1], widest), count
        tables = [
            wave.follower.thinned(wave.measured, wave.predicted)
            for wave in waves
            if wave.measured and wave.predicted is not None
        ]
        times = concatenate(tables)
        # A layer with no times yet would be free to wander, so the last model guides once more.
        if len(np.unique(tables[0]["reflector"])) == len(reach):
            # Axes that the NMO ellipses left open show at long offsets.
            turn = widest == LONG and len(waves) == 1
            x = stepper.turned(x, times) if turn else stepper.fitted(x, times).x[0]
    return x


def remeasured(stepper: Stepper, x: np.ndarray, wave: Wave, widest: float) -> Wave:
    follower, statics = wave.follower, wave.statics
    wanted = follower.reach <= widest / SHORT_OF_GRAZING
    predicted = np.full(wanted.shape, np.nan)
    predicted[wanted] = stepper.predicted(x, follower.rays(wanted))
    if wave.measured:
        residuals = wave.measured.time - predicted
        timed = np.isfinite(residuals).any(1, keepdims=True)
        statics = np.where(timed, follower.statics(residuals), statics)
    return Wave(
        follower, statics, follower.measure(predicted, statics, widest, wave.measured), predicted
    )
