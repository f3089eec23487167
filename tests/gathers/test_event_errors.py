"""An event's covariance, from the scan to the picks, times and intervals that are made of it."""

import itertools

import numpy as np
import pytest
from common import EVENT, central_differences, equation_12
from numpy.testing import assert_allclose
from traces import AREA, gather, hyperbola, scan

import jaxmoveout as jm
from jaxmoveout.data.datasets import dataset
from jaxmoveout.data.noise import parse_noise
from jaxmoveout.gathers.event_times import times_of_events
from jaxmoveout.moveout.nonhyperbolic import Coefficients, Form, report

MODEL = jm.Model([jm.Layer(jm.Isotropic(2.0, 1.0), jm.Plane(depth)) for depth in (1.0, 2.0)])
PLACE = dict(x=0.0, y=0.0, reflector=1, max_offset=3.0)


def error_columns(names, covariance):
    sigma = np.sqrt(np.diag(covariance))
    columns = {f"sigma_{name}": error for name, error in zip(names, sigma, strict=True)}
    for (i, a), (j, b) in itertools.combinations(enumerate(names), 2):
        columns[f"corr_{a}_{b}"] = covariance[i, j] / sigma[i] / sigma[j]
    return columns


def covariance_without_floor(times):
    """As the noise model gets it, less the independent half of the shared error."""
    data = dataset(MODEL, times, noise := parse_noise(None))
    sigma, matrix = data.sigma(noise), np.eye(times.rows)
    for places, blocks in data.correlations():
        for rows, block in zip(places, blocks, strict=True):
            matrix[np.ix_(rows, rows)] = block
    return matrix * np.outer(sigma, sigma) - np.diag((times["shared_error"] / 2) ** 2)


def offsets_of(times):
    return np.c_[times["rx"] - times["sx"], times["ry"] - times["sy"]]


def vti_time(values, offset):
    t0, vnmo, eta = (*values, 0.0)[:3]
    ellipse = dict(w11=vnmo**-2, w12=0, w22=vnmo**-2)
    return equation_12(dict(t0=t0, **ellipse, eta1=eta, eta2=eta, eta3=0, eta_azimuth=0), offset)


def test_a_scans_correlations_match_the_scatter():
    time = vti_time([1.0, 2.5, 0.1], AREA)
    events = scan([gather(time, noise=0.3, seed=k, cdp=k) for k in range(100)], "eta")
    assert events.rows == 100
    for a, b in itertools.combinations(["t0", "vnmo", "eta"], 2):
        scatter, stated = np.corrcoef(events[a], events[b])[0, 1], events[f"corr_{a}_{b}"].mean()
        # Fisher's transform of a sample's correlation has a standard deviation of 1/√(n − 3).
        assert np.arctanh(scatter) == pytest.approx(np.arctanh(stated), abs=0.3)


@pytest.mark.parametrize("moveout", ["hyperbola", "ellipse", "eta", "orthorhombic"])
def test_a_held_time_and_an_isotropic_event_read_back(tmp_path, moveout):
    events = scan(gather(hyperbola(1.0, 2.5), x=0.0, y=0.0), moveout, t0=[1.008])
    jm.write_table(tmp_path / "events.csv", events)
    found = jm.read_table(tmp_path / "events.csv")
    count = dict(hyperbola=1, eta=3, ellipse=6, orthorhombic=28)[moveout]
    assert sum(name.startswith("corr_") for name in found) == count
    picks = jm.picks_from_events(found)
    velocity = "w11" if "w11" in events else "vnmo"
    assert picks[f"corr_tau0_{velocity}"] == events[f"corr_t0_{velocity}"]
    for table in picks, times_of_events(jm.Table(found, reflector=1)):
        data = dataset(MODEL, table, parse_noise(None))
        ((_, matrices),) = data.correlations()
        assert np.linalg.eigvalsh(matrices).min() > 0


def test_a_singular_covariance_gives_a_table_that_is_read(tmp_path):
    change = np.array(Coefficients(t0=0.01, w_mean=0.002))
    theta = np.array(Coefficients(t0=1.0, w_mean=0.25))
    jm.write_table(tmp_path / "e.csv", report(Form(False, True), theta, np.outer(change, change)))
    event = jm.read_table(tmp_path / "e.csv")
    assert event["corr_t0_vnmo"] == pytest.approx(-1, abs=1e-5)
    assert np.isnan(event["corr_t0_eta"])


@pytest.mark.quick
def test_times_along_a_line_carry_each_events_covariance():
    names, values = ["t0", "vnmo", "eta"], np.array([1.0, 2.0, 0.1])
    root = np.array([[0.005, 0, 0], [0.01, 0.002, 0], [-0.01, -0.02, 0.005]])
    covariance = root @ root.T
    events = PLACE | dict(t0=1.0, vnmo=2.0) | error_columns(names, covariance)
    times = times_of_events(jm.Table(events, reflector=[1, 2], eta=[0.1, np.nan]))
    expected, offset = np.zeros((5, 5)), offsets_of(times)
    for rows, n in (slice(0, 3), 3), (slice(3, 5), 2):
        gain = central_differences(lambda v, rows=rows: vti_time(v, offset[rows]), values[:n])
        expected[rows, rows] = gain @ covariance[:n, :n] @ gain.T
    assert_allclose(covariance_without_floor(times), expected, rtol=1e-6, atol=1e-14)
    some = [4, 0, 2]
    assert_allclose(
        covariance_without_floor(times.select(some)), expected[np.ix_(some, some)], atol=1e-12
    )


def test_a_fit_to_the_times_of_an_orthorhombic_event_has_its_covariance():
    names, values = list(EVENT), np.array(list(EVENT.values()))
    root = 0.01 * values[:, None] * np.random.default_rng(0).normal(size=(8, 12))
    times = times_of_events(jm.Table(PLACE | EVENT | error_columns(names, root @ root.T)))
    gain = central_differences(
        lambda v: equation_12(dict(zip(names, v, strict=True)), offsets_of(times)), values
    )
    fitted = np.linalg.inv(gain.T @ np.linalg.solve(covariance_without_floor(times), gain))
    assert_allclose(fitted, root @ root.T, rtol=1e-4)


def test_without_correlations_those_of_the_spread_count():
    values, distance = np.array([1.0, 2.5, 0.1]), (np.arange(400) + 0.5) / 200
    gain = central_differences(lambda v: vti_time(v, np.c_[distance, 0 * distance]), values)
    columns = error_columns(["t0", "vnmo", "eta"], 0.02**2 * np.linalg.inv(gain.T @ gain))
    event = PLACE | dict(t0=1.0, vnmo=2.5, eta=0.1, max_offset=2.0)
    sigmas = {name: value for name, value in columns.items() if name.startswith("sigma_")}
    stated, implied = (times_of_events(jm.Table(event | one)) for one in (columns, sigmas))
    # The code takes the spread's integrals from three nodes, and this test from 400.
    assert_allclose(implied["sigma_time"], stated["sigma_time"], rtol=0.05)


def test_the_bias_of_a_hyperbola_is_not_counted_again_in_its_times():
    distance = (np.arange(400) + 0.5) / 200
    spread, values = np.c_[distance, 0 * distance], np.array([1.0, 2.0])
    gain = central_differences(lambda v: vti_time(v, spread), values)
    noise = 0.02**2 * np.linalg.inv(gain.T @ gain)
    bias = np.linalg.lstsq(gain, vti_time([*values, 0.1], spread) - vti_time(values, spread))[0]
    event = PLACE | dict(t0=1.0, vnmo=2.0, max_offset=2.0)
    times = times_of_events(
        jm.Table(event | error_columns(["t0", "vnmo"], noise + np.outer(bias, bias)))
    )
    gain = central_differences(lambda v: vti_time(v, offsets_of(times)), values)
    expected = np.sqrt(np.diag(gain @ noise @ gain.T))
    assert (gain @ bias)[-1] ** 2 > 25 * expected[-1] ** 2
    assert_allclose(np.sqrt(np.diag(covariance_without_floor(times))), expected, rtol=0.3)


@pytest.mark.parametrize("correlation", [-0.9, 0.9])
def test_strip_uses_the_events_correlations(correlation):
    t0, vnmo, sigma = np.array([1.0, 1.4]), np.array([2.0, 2.5]), np.array([0.01, 0.01])
    covariance = np.array([[1, correlation], [correlation, 1]]) * np.outer(sigma, sigma)
    noise = np.random.default_rng(0).multivariate_normal([0, 0], covariance, (2, 100_000))
    times, speeds = t0[:, None] + noise[..., 0], vnmo[:, None] + noise[..., 1]
    thickness = times[1] - times[0]
    interval = np.sqrt(np.diff(times * speeds**2, axis=0)[0] / thickness)
    events = dict(t0=t0, vnmo=vnmo, max_offset=2.0) | error_columns(["t0", "vnmo"], covariance)
    found = jm.strip(events).row(1)
    assert found["sigma_vnmo"] == pytest.approx(interval.std(), rel=0.02)
    assert found["corr_t0_vnmo"] == pytest.approx(np.corrcoef(thickness, interval)[0, 1], abs=0.02)


def test_the_correlations_of_picks_from_times_match_the_scatter():
    distance, rng = np.linspace(0.05, 1.5, 60), np.random.default_rng(0)
    keys = dict(sx=-distance / 2, sy=0, rx=distance / 2, ry=0, reflector=1, down="P", up="P")
    noisy = rng.normal(np.hypot(1.0, distance / 2.0), 5e-4, (100, 60))
    picks = [jm.picks_from_times(keys | dict(time=time), 0.0, 0.0).row(0) for time in noisy]
    # The degree of the surface changes with the noise, and the errors with it.
    tau0 = [(pick["tau0"] - 0.5) / pick["sigma_tau0"] for pick in picks]
    vnmo = [(pick["vnmo"] - 2.0) / pick["sigma_vnmo"] for pick in picks]
    stated = np.mean([pick["corr_tau0_vnmo"] for pick in picks])
    assert np.arctanh(np.corrcoef(tau0, vnmo)[0, 1]) == pytest.approx(np.arctanh(stated), abs=0.3)
