"""An event's time near a source-receiver pair, as a polynomial fitted to the analytic traces.

The polynomial's variables are each trace's ``moves``: the displacements of its source and receiver
from the pair, in km. A *radius* limits their norm. Traces are timed against their common wavelet by
its phase or, with ``by_envelope``, by its envelope, which stays right where the phase turns.

The prior expects a term of order n to be about t/Lⁿ or less. The *length* L, in km, is the distance
over which the event bends.
"""

from typing import NamedTuple

import numpy as np

from jaxmoveout.gathers.gather import Gather
from jaxmoveout.gathers.timing import TINY, peak, project_on_wavelet
from jaxmoveout.gathers.traces import Traces

SAMPLES_IN_PERIOD = 12  # so that reading between them mistimes nothing
LOW_CUT, HIGH_CUT = 0.3, 2.5  # the band that is kept, in multiples of the dominant frequency
LAGS = np.arange(-12, 13) / 12  # periods: the window about the event
LEAST_NOISE = 0.003  # of the usual amplitude
GROWTH = 1.3  # of the radius in each stage; a polynomial can be trusted that far beyond its traces
# A term of order n > 2 is expected within ROUGHNESS·t/Lⁿ, where L is the length over which the
# event bends, about its depth. The traces choose L, among these multiples of t in km/s.
ROUGHNESS, USUAL_RATE = 0.15, 0.7
LENGTH_RATES = (1.0, 0.8, 0.65, 0.5, 0.4, 0.3, 0.2)
CENTROID_ERROR = 0.1  # periods, in a delay that is read from an envelope's centroid
TURNING_ERROR = 0.05  # periods, in the time of a wavelet whose phase turns
NEAREST = 12  # traces that give the event's power at the pair
INNER_RADIUS = 0.7  # of the radius: a fit within it shows what the polynomial cannot follow


class TimePolynomial(NamedTuple):
    """A time t = Σ_k c_k·Π_j m_j^p_kj in s, for displacements m in km from a pair.

    The displacements are called moves. They are those of the source and the receiver along the line
    and then across it, or the one distance along a gather resorted to a traveltime minimum (RTM).
    """

    powers: np.ndarray  # p, (terms, moves)
    coefficients: np.ndarray  # c, (terms,)

    def terms(self, moves: np.ndarray) -> np.ndarray:
        """The design matrix (traces, terms) of monomials, for displacements (traces, moves)."""
        raised = moves[:, :, None] ** np.arange(self.powers.max() + 1)
        return raised[:, np.arange(moves.shape[1]), self.powers].prod(-1)

    def at(self, moves: np.ndarray) -> np.ndarray:
        """The times (traces,) in s, at displacements (traces, moves)."""
        return self.terms(moves) @ self.coefficients

    def term(self, *power: int) -> np.ndarray:
        """A vector (terms,) that picks one coefficient. Powers left off the end are zero."""
        whole = np.pad(power, (0, self.powers.shape[1] - len(power)))
        return (self.powers == whole).all(1).astype(float)


class TrackedEvent(NamedTuple):
    """An event's time polynomial as fitted to the traces, with its errors and its quality."""

    surface: TimePolynomial
    covariance: np.ndarray  # of its coefficients
    length: float  # km, over which the event bends
    by_envelope: bool  # whether the phase turned so much that the envelope gave the times
    peak_error: float  # s: how far the wavelet's peak may lie from the arrival
    snr: float  # the wavelet's power in the median trace, divided by that of the noise
    relative_power: float  # that power in the nearest traces, divided by that in the strong ones
    freedom: float  # degrees of freedom: the traces less the coefficients that they fix

    def sigma(self, gradient: np.ndarray) -> float:
        """The standard deviation √(gᵀ·C·g) of a quantity that depends on the coefficients.

        g is its ``gradient`` with respect to them, and C is their covariance.
        """
        return float(np.sqrt(gradient @ self.covariance @ gradient))


class AnalyticTraces(NamedTuple):
    """Complex traces, and the dominant period of their wavelet in s."""

    traces: Traces  # the real part of each is the trace, and the modulus its envelope
    period: float


def signals_of(gather: Gather, period: float) -> AnalyticTraces:
    """The gather's analytic traces, band-passed about the wavelet and finely resampled.

    Traces that are louder than the median are scaled down to it.
    """
    from scipy import fft

    count, finer = gather.data.shape[1], int(np.ceil(SAMPLES_IN_PERIOD * gather.dt / period))
    size = fft.next_fast_len(count + round(4 * period / gather.dt))
    ratio = fft.rfftfreq(size, gather.dt) * period
    band = np.clip(ratio / LOW_CUT, 0, 1) ** 2 * np.clip(HIGH_CUT + 1 - ratio, 0, 1)
    data = gather.data / max(np.abs(gather.data).max(), 1e-30)
    spectrum = fft.rfft(data - data.mean(1, keepdims=True), size) * band.astype(np.float32)
    analytic = fft.ifft(spectrum, size * finer)[:, : count * finer]
    rms = np.linalg.norm(analytic, axis=1, keepdims=True) / np.sqrt(count * finer)
    analytic /= np.maximum(rms, max(np.median(rms), 1e-6 * rms.max(), 1e-30))
    return AnalyticTraces(Traces(analytic, gather.delay, gather.dt / finer), period)


def between(gather: Gather, first: float, last: float) -> Gather:
    """The gather cut to the times from ``first`` to ``last`` in s, with at least two samples."""
    count = gather.data.shape[1]
    start = int(np.clip((first - gather.delay) / gather.dt, 0, count - 2))
    stop = int(np.clip((last - gather.delay) / gather.dt + 2, start + 2, count))
    delay = gather.delay + start * gather.dt
    return Gather(gather.data[:, start:stop], gather.offset, gather.dt, delay)


class TrackStart(NamedTuple):
    """A first time polynomial, from which an event is tracked outwards."""

    surface: TimePolynomial
    radius: float = np.inf  # within which it roughly fits; by default it fits all traces well


class TraceDelays(NamedTuple):
    """Each trace's delay behind the common wavelet. The first three fields run over the traces."""

    delay: np.ndarray  # s
    weight: np.ndarray  # of the delay, 1/s²
    power: np.ndarray  # of the wavelet, and lowered where much else is in the window
    noise: float  # the variance of the traces' projections on the wavelet's derivative
    peak: float  # the wavelet's time in the window, s
    envelope_peak: float  # the time of its envelope's peak in the window, s


def _trace_delays(analytic: np.ndarray, period: float, by_envelope: bool) -> TraceDelays:
    """Time analytic windows (traces, `LAGS`) against their common wavelet, by phase or by envelope.

    The wavelet is the windows' principal component, so each trace may have either polarity. Traces
    that it explains poorly get less weight. ``period`` is in s.
    """
    windows, lags = analytic if by_envelope else analytic.real, LAGS * period
    matched = project_on_wavelet(
        windows, np.linalg.eigh(windows.T @ windows.conj())[1][:, -1], lags[1] - lags[0]
    )
    amplitude = np.abs(matched.gain) + TINY
    quadrature = (matched.quadrature * matched.gain.conj()).real / amplitude
    rest_limit = 3 * np.median(matched.rest) + 0.01 * np.mean(amplitude**2) + TINY
    robust_weight = rest_limit / np.maximum(matched.rest, rest_limit)
    noise = float(np.mean(robust_weight * quadrature**2 + LEAST_NOISE**2 * amplitude**2) + TINY)
    stack = (robust_weight * matched.gain.conj()) @ analytic
    peaks = [
        float(peak(np.abs(trace), lags)) for trace in (stack if by_envelope else stack.real, stack)
    ]
    weight = robust_weight / matched.error(amplitude, np.sqrt(noise)) ** 2
    return TraceDelays(
        np.asarray(matched.error(amplitude, quadrature)),
        weight,
        robust_weight * amplitude**2,
        noise,
        *peaks,
    )


def track(
    signals: AnalyticTraces,
    moves: np.ndarray,
    starts: list[TrackStart],
    length: float | None = None,
    by_envelope: bool = False,
) -> TrackedEvent:
    """Fit an event's time polynomial outwards from each start, and return the strongest fit.

    Phase can slip by half a period where the polarity is free. The envelope's centroid cannot, but
    is drawn to neighbouring events. So both ways are tried.

    The final times come from the phase, unless ``by_envelope`` is set or the envelope's differ by
    more than three standard deviations. With no ``length`` in km for the prior, the traces choose
    one.
    """
    fits = []
    for start in starts:
        for by_phase in True, False:
            fits.append(_PolynomialFit(signals, moves, start.surface, length))
            fits[-1].grow(start.radius, by_phase)
    fit = max(fits, key=lambda candidate: candidate.delays().power.sum())
    if length is None:
        fit.choose_length()
    fit.align(steps=12)
    by_phase_result = fit.result(by_envelope=False)
    added, excess = fit.disagreement(by_envelope=True)
    if not by_envelope and excess < 3:
        return by_phase_result._replace(covariance=by_phase_result.covariance + added)
    fit.align(steps=15, by_envelope=True)
    if length is None:
        fit.choose_length(by_envelope=True)
        fit.align(steps=5, by_envelope=True)
    return fit.result(by_envelope=True)._replace(
        snr=by_phase_result.snr, freedom=by_phase_result.freedom
    )


class _PolynomialFit:
    """A Gauss–Newton fit of a time polynomial to the traces ``rows``, which lie within a radius.

    Each coefficient has a Gaussian prior, with the mean ``expected`` and the deviation ``prior``.
    """

    def __init__(
        self,
        signals: AnalyticTraces,
        moves: np.ndarray,
        start: TimePolynomial,
        length: float | None,
    ) -> None:
        self.signals, self.start, self.coefficients = signals, start, start.coefficients
        self.all_terms, self.distance = start.terms(moves), np.linalg.norm(moves, axis=1)
        self.constant = start.term(0)
        self.expected = start.coefficients * (start.powers.sum(1) <= 2)
        self.time = max(float(self.constant @ start.coefficients), signals.period)
        self._set_length(length or USUAL_RATE * self.time)
        self._set_radius(np.inf)

    def grow(self, radius: float, by_phase: bool) -> None:
        """Fit the traces within ``radius`` km, and widen that in stages until it holds them all.

        Each stage aligns the traces by their phase if ``by_phase``, and otherwise by the centroids
        of their envelopes. The last fit is by phase, as is the only one if the radius is infinite.
        """
        if np.isinf(radius):
            return self.align()
        radius = max(radius, self.distance.max() / 20)
        self._set_radius(radius)
        self._align_centroids()
        while radius < GROWTH * self.distance.max():
            self._set_radius(radius)
            if by_phase:
                self.align()
            else:
                self._align_centroids()
            radius *= GROWTH
        self._set_radius(np.inf)
        self.align()

    def align(self, steps: int = 4, by_envelope: bool = False) -> None:
        """Take up to ``steps`` Gauss–Newton steps on the delays, centring on the wavelet."""
        for _ in range(steps):
            timed = self.delays(by_envelope)
            change = self._step(timed.weight, timed.delay) + timed.peak * self.constant
            self.coefficients = self.coefficients + change
            if np.abs(self.terms @ change).max() < self.signals.period / 2000:
                break

    def delays(self, by_envelope: bool = False) -> TraceDelays:
        """Time the current traces in windows about the current polynomial."""
        return _trace_delays(self._windows(), self.signals.period, by_envelope)

    def choose_length(self, by_envelope: bool = False) -> None:
        """Set the prior's length to the one with the highest marginal likelihood of the delays."""
        timed, misfits = self.delays(by_envelope), []
        for rate in LENGTH_RATES:
            self._set_length(rate * self.time)
            change = self._step(timed.weight, timed.delay)
            residual = timed.delay - self.terms @ change
            prior_residual = (self.coefficients + change - self.expected) / self.prior
            shrunk = self._covariance(timed.weight) / np.outer(self.prior, self.prior)
            misfits.append(
                timed.weight @ residual**2
                + prior_residual @ prior_residual
                - np.linalg.slogdet(shrunk)[1]
            )
        self._set_length(LENGTH_RATES[np.argmin(misfits)] * self.time)

    def disagreement(self, by_envelope: bool, radius: float = np.inf) -> tuple[np.ndarray, float]:
        """Compare the fit with another, by phase or by envelope, to the traces within ``radius``.

        Returns a covariance to add, which covers the part of the change that noise does not
        explain; and the excess of the other fit's gain in χ² over that of noise, in standard
        deviations.
        """
        timed = self.delays(by_envelope)
        weight = timed.weight * (self.distance <= radius)
        change = self._step(weight, timed.delay)
        chi2_gain = weight @ (self.terms @ change) ** 2 + TINY
        expected = self._effective_parameters(weight) + TINY
        share = max(1 - expected / chi2_gain, 0)
        return share * np.outer(change, change), float(
            (chi2_gain - expected) / np.sqrt(2 * expected)
        )

    def result(self, by_envelope: bool) -> TrackedEvent:
        """The fitted event, with a covariance from the traces' scatter and from a narrower fit.

        It also holds the event's signal-to-noise ratio, its power at the pair relative to the
        strong traces, and how far the wavelet's peak may lie from the arrival.
        """
        timed = self.delays(by_envelope)
        freedom = max(len(self.rows) - self._effective_parameters(timed.weight), 1)
        noise = timed.noise * len(self.rows) / freedom
        # Noise adds to each trace's amplitude, but nothing to what it says of the time.
        added, power = (1 + by_envelope) * noise, float(timed.power.mean()) + TINY
        signal = np.maximum(timed.power - added, 0) * max(1 - added / power, 0)
        covariance = self._covariance(
            signal * timed.weight / (timed.power + TINY) * timed.noise / noise
        )
        covariance += self.disagreement(by_envelope, INNER_RADIUS * self.distance.max())[0]
        surface = self.start._replace(coefficients=self.coefficients)
        # A wavelet of zero phase peaks where its envelope does.
        peak_error = abs(timed.peak - timed.envelope_peak)
        peak_error += by_envelope * TURNING_ERROR * self.signals.period
        nearest = signal[np.argsort(self.distance)[:NEAREST]].mean()
        relative_power = float(nearest / (np.quantile(signal, 0.8) + TINY))
        # The median, since a surface that only crosses an event is strong along a stripe.
        snr = float(np.median(timed.power)) / noise
        return TrackedEvent(
            surface, covariance, self.length, by_envelope, peak_error, snr, relative_power, freedom
        )

    def _set_length(self, length: float) -> None:
        """Set the prior's deviations: t/Lⁿ for a term of order n, times `ROUGHNESS` if n > 2."""
        order, self.length = self.start.powers.sum(1), length
        self.prior = np.where(order > 2, ROUGHNESS, 1.0) * self.time / length**order

    def _set_radius(self, radius: float) -> None:
        self.rows = np.flatnonzero(self.distance <= radius + 1e-9)
        self.terms = self.all_terms[self.rows]

    def _align_centroids(self) -> None:
        """Move the polynomial towards the centroids of the envelopes, which needs no wavelet."""
        taper, period = np.exp(-2 * LAGS**2), self.signals.period
        for _ in range(4):
            power = np.abs(self._windows()) ** 2 * taper
            energy = power.sum(1) + TINY
            weight = np.minimum(energy / np.median(energy), 2) / (CENTROID_ERROR * period) ** 2
            # The taper holds each centroid back, to about two thirds of the true delay.
            delay = 1.5 * period * power @ LAGS / energy
            self.coefficients = self.coefficients + self._step(weight, delay)

    def _windows(self) -> np.ndarray:
        """The analytic windows (traces, `LAGS`) about the polynomial's times."""
        times = self.terms @ self.coefficients
        return np.asarray(
            self.signals.traces.at(times[:, None] + LAGS * self.signals.period, self.rows)
        )

    def _covariance(self, weight: np.ndarray) -> np.ndarray:
        """The posterior covariance (Aᵀ·W·A + P⁻¹)⁻¹, for terms A, weights W and the prior P."""
        scaled = self.terms * self.prior
        normal = (scaled.T * weight) @ scaled + np.eye(len(self.prior))
        return np.linalg.inv(normal) * np.outer(self.prior, self.prior)

    def _effective_parameters(self, weight: np.ndarray) -> float:
        """How many coefficients the traces fix: the trace of the resolution matrix."""
        return float(np.sum(1 - np.diag(self._covariance(weight)) / self.prior**2))

    def _step(self, weight: np.ndarray, delay: np.ndarray) -> np.ndarray:
        """The change of the coefficients that best fits the traces' delays and the prior."""
        prior_gradient = (self.expected - self.coefficients) / self.prior**2
        return self._covariance(weight) @ (self.terms.T @ (weight * delay) + prior_gradient)
