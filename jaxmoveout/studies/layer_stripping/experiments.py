"""The tests of Wang and Tsvankin (2009) with flat targets: time errors, and the printed results.

The target is the last layer. Its interval moveout is found by velocity-independent layer stripping
(VILS), and by Dix-type differentiation.
"""

from collections.abc import Callable
from functools import partial
from typing import NamedTuple, TypeAlias

import numpy as np

import jaxmoveout as jm
from jaxmoveout.studies.layer_stripping.models import (
    MODEL_1,
    MODEL_2,
    MODEL_3,
    Layers,
    with_target_thickness,
)

TimeError: TypeAlias = Callable[[np.ndarray], np.ndarray]  # in s, at offsets (traces, 2) in km


class PublishedError(NamedTuple):
    """The paper's errors in the target's velocity (%) and η, where it gives them."""

    velocity: float | None = None
    eta: float | None = None
    words: str = ""  # in place of η, where it gives a bound or a range. `eta` is then its top.

    def __str__(self) -> str:
        velocity = "-" if self.velocity is None else f"{self.velocity:g}"
        return f"{velocity} / {self.words or ('-' if self.eta is None else f'{self.eta:.2f}')}"


class Experiment(NamedTuple):
    """One of the paper's tests: a model, an error in time, and its results by VILS and by Dix."""

    label: str
    layers: Layers
    error: TimeError  # on the bottom event alone
    vils: PublishedError = PublishedError()
    dix: PublishedError = PublishedError()
    first_dip: float = 0.0  # of the first layer's bottom, in degrees


def no_error(offset: np.ndarray) -> np.ndarray:
    return np.zeros(len(offset))


def _sine(milliseconds: float, n: int, m: int = 0) -> TimeError:
    """The paper's time error A·sin(nπx/xmax)·sin(mα), as a function of the offset vectors.

    A is in ``milliseconds``, x is the offset, xmax the longest, and α the azimuth. With m = 0 the
    last factor is left out.
    """
    return partial(jm.sine_error, amplitude=milliseconds / 1000, n=n, m=m)


RANDOM_AMPLITUDE = 0.01  # s
_LINEAR = partial(jm.linear_error, amplitude=0.006)

CLEAN = Experiment("none", MODEL_1, no_error, PublishedError(eta=0.02), PublishedError(eta=0.06))
RANDOM = Experiment(
    "random, 10 ms",
    MODEL_1,
    partial(jm.random_error, amplitude=RANDOM_AMPLITUDE),
    vils=PublishedError(eta=0.02, words="under 0.02"),
    dix=PublishedError(eta=0.08, words="0.05-0.08"),
)
CORRELATED = (
    Experiment("linear, 6 ms", MODEL_1, _LINEAR, PublishedError(4, 0.07), PublishedError(15, 0.34)),
    Experiment(
        "A = 3 ms, n = 3", MODEL_1, _sine(3, 3), PublishedError(0.6, 0.01), PublishedError(11, 0.19)
    ),
    Experiment(
        "A = 3 ms, n = 2", MODEL_1, _sine(3, 2), PublishedError(0, 0.0), PublishedError(8.2, 0.13)
    ),
    Experiment(
        "A = 8 ms, n = 3", MODEL_1, _sine(8, 3), PublishedError(2.1, 0.08), PublishedError(21, 0.41)
    ),
)
DIP = Experiment(
    "none, 10° dip above",
    MODEL_1,
    no_error,
    PublishedError(2, 0.05),
    PublishedError(6, 0.15),
    first_dip=10.0,
)
ON_MODEL_1 = (CLEAN, RANDOM, *CORRELATED, DIP)

ON_MODEL_2 = (
    Experiment("none", MODEL_2, no_error),
    Experiment("linear, 6 ms", MODEL_2, _LINEAR, PublishedError(3, 0.06), PublishedError(9, 0.16)),
    Experiment(
        "A = 3 ms, n = 3",
        MODEL_2,
        _sine(3, 3),
        PublishedError(1.2, 0.04),
        PublishedError(4.4, 0.09),
    ),
    Experiment(
        "A = 3 ms, n = 3, m = 2",
        MODEL_2,
        _sine(3, 3, 2),
        PublishedError(1, 0.02),
        PublishedError(2.3, 0.08),
    ),
    Experiment(
        "A = 10 ms, n = 3",
        MODEL_2,
        _sine(10, 3),
        PublishedError(2.4, 0.09),
        PublishedError(10, 0.22),
    ),
    Experiment(
        "A = 3 ms, n = 3, 0.35 km thick",
        with_target_thickness(MODEL_2, 0.35),
        _sine(3, 3),
        vils=PublishedError(2.2, 0.05),
        dix=PublishedError(7.5, 0.13),
    ),
    Experiment(
        "A = 3 ms, n = 3, 0.15 km thick",
        with_target_thickness(MODEL_2, 0.15),
        _sine(3, 3),
        vils=PublishedError(8.3, 0.15),
        dix=PublishedError(20, 0.38),
    ),
)

ON_MODEL_3 = (
    Experiment("none", MODEL_3, no_error),
    Experiment(
        "A = 6 ms, n = 3", MODEL_3, _sine(6, 3), PublishedError(4, 0.09), PublishedError(13, 0.25)
    ),
)
