"""The shear velocities with which a model's converted waves meet those in the traces."""

import numpy as np

from jaxmoveout.media.packing import local_vp0
from jaxmoveout.prestack.guided_picking import GuidedPicker
from jaxmoveout.prestack.recording import LAGS, even_indices
from jaxmoveout.prestack.refitting import Refitter

LOWEST_RATIO, HIGHEST_RATIO = 1.45, 4.0  # of vp0 to vs0; or twice the start's, if that is higher
PRIOR_STD = 0.7  # of ln vs0 about the start: it decides between events that stack equally well
NEAR_OFFSET = 1.3  # offset over depth, within which anisotropy cannot spoil the stack
MOST_CMPS, MOST_RAYS = 6, 160  # that are stacked for each reflector
TRACED_TRIALS = 5  # values of vs0 for which rays are traced


def with_registered_vs0(refitter: Refitter, picker: GuidedPicker, x: np.ndarray) -> np.ndarray:
    """The model's parameter vector x, with each free vs0 set where its PS times stack best.

    Layers are taken from the top down. For each, PS rays to its bottom are traced on a sample of
    near-offset traces, for a few ratios vp0/vs0, and `_best_slowness` searches between those. The
    ``picker`` holds the PS traces. A layer with too few rays keeps its vs0.
    """
    parameters, recording = refitter.setup.parameters, picker.recording
    is_sampled = np.isin(recording.cmp, even_indices(len(recording.places), MOST_CMPS))
    for index, offset_ratio in enumerate(picker.offset_ratio):
        if (name := f"layer{index + 1}.vs0") not in parameters.names:
            continue
        place, values = parameters.names.index(name), np.array(parameters.values(x))
        traces = np.flatnonzero(
            is_sampled & (offset_ratio <= max(NEAR_OFFSET, np.quantile(offset_ratio, 0.25)))
        )
        traces = traces[even_indices(len(traces), MOST_RAYS)]
        vp0, start = local_vp0(parameters.model(x).layers[index].medium), values[place]
        slowness = (
            np.linspace(LOWEST_RATIO, max(HIGHEST_RATIO, 2 * vp0 / start), TRACED_TRIALS) / vp0
        )
        trials = np.tile(values, (TRACED_TRIALS, 1))
        trials[:, place] = 1 / slowness
        rays = recording.rays(traces, index + 1)
        times = np.array(
            [refitter.predicted(trial, rays) for trial in parameters.coordinates(trials)]
        )
        traced = np.isfinite(times).mean(1) > 0.8
        kept = np.isfinite(times[traced]).all(0)
        if traced.sum() > 1 and kept.any():
            curves = times[traced][:, kept]
            best = _best_slowness(picker, traces[kept], slowness[traced], curves, 1 / start)
            values[place] = 1 / best
            objective = refitter.setup.objective
            x = np.clip(parameters.coordinates(values), objective.lower, objective.upper)
    return x


def _best_slowness(
    picker: GuidedPicker, traces: np.ndarray, slowness: np.ndarray, times: np.ndarray, start: float
) -> float:
    """The shear slowness 1/vs0 in s/km whose PS times give the strongest stack.

    ``times`` (slownesses, traces) were traced at each ``slowness``, and are interpolated between
    those, since they are nearly linear in it. A prior weights the stacks towards the slowness
    ``start``.
    """
    recording = picker.recording
    curves = np.polyfit(slowness, times, min(len(slowness) - 1, 3))
    count = int(np.ptp(times, axis=0).max() / recording.period * 6) + 2
    trials = np.linspace(slowness[0], slowness[-1], count)
    groups = recording.cmp[traces] * 2 + picker.sides()[0][traces]
    powers = []
    for trial in trials:
        windows = recording.windows(traces, np.polyval(curves, trial))
        level = np.sqrt((np.abs(windows) ** 2).mean(1) + 0.05**2)
        centre = windows[:, len(LAGS) // 2] / level
        stacks = np.bincount(groups, centre.real) + 1j * np.bincount(groups, centre.imag)
        powers.append((np.abs(stacks) ** 2).sum())
    return float(
        trials[np.argmax(powers * np.exp(-((np.log(trials / start) / PRIOR_STD) ** 2) / 2))]
    )
