import pickle
import warnings

import jax
import numpy as np
import optax
import pytest
from common import (
    PAPERS_NOISE,
    PICK_KEYS,
    TIME_KEYS,
    aligned,
    assert_same_numbers,
    at_origin,
    central_differences,
    isotropic_start,
    model,
    table,
)
from numpy.testing import assert_allclose
from scipy.optimize import least_squares

import jaxmoveout as jm
from jaxmoveout.studies.thrust_sheet.measured import joint_fit

SINGLE = model("tor_single")


def picks_at_origin(name):
    picks = table(f"{name}.picks")
    return picks.select((picks["x"] == 0) & (picks["y"] == 0))


def noisy_single():
    picks, rng = picks_at_origin("tor_single"), np.random.default_rng(1)
    return jm.Table(
        picks, **{n: picks[n] * rng.normal(1, 0.01, 3) for n in picks if n not in PICK_KEYS}
    )


@pytest.mark.parametrize("name", ["tor_single", "tor_three"])
@pytest.mark.parametrize("factor", [0.8, 1.2])
@pytest.mark.quick
def test_an_isotropic_start_gives_the_reference_model(name, factor):
    result = jm.invert(jm.Problem(isotropic_start(model(name), factor), picks_at_origin(name)))
    assert result.converged
    assert_same_numbers(result.model, model(name), 1e-5)


@pytest.mark.quick
def test_a_problem_can_be_sent_to_another_process():
    problem = jm.Problem(isotropic_start(SINGLE, 1.2), picks_at_origin("tor_single"))
    assert_same_numbers(jm.invert(pickle.loads(pickle.dumps(problem))).model, SINGLE, 1e-5)


def random_model(rng, layers):
    built = []
    for n in range(layers):
        vp0, gamma2 = rng.uniform(1.8, 2.4) + 0.5 * n, rng.uniform(-0.05, 0.1)
        ratios = (
            *rng.uniform(0.05, 0.25, 2),
            *rng.uniform(-0.05, 0.15, 2),
            gamma2 + rng.uniform(0.05, 0.15),
            gamma2,
        )
        bottom = jm.Plane(1 + 1.5 * n, rng.uniform(10, 35), rng.uniform(-180, 180))
        built.append(
            aligned(vp0, vp0 * rng.uniform(0.45, 0.55), ratios, rng.uniform(-90, 90), bottom)
        )
    return jm.Model(built)


@pytest.mark.slow
def test_random_models_are_recovered_or_the_fit_says_that_it_failed():
    rng, outcomes = np.random.default_rng(0), []
    while len(outcomes) < 100:
        truth = random_model(rng, 1 + len(outcomes) % 2)
        picks = jm.predict(truth, at_origin(len(truth.layers)))
        if (picks["status"] == "ok").all():
            with warnings.catch_warnings(action="ignore", category=jm.InputWarning):
                result = jm.invert(
                    jm.Problem(isotropic_start(truth, rng.choice([0.8, 1.2])), picks)
                )
            outcomes.append(
                np.allclose(
                    jax.tree.leaves(result.model), jax.tree.leaves(truth), rtol=0, atol=1e-5
                )
            )
            assert outcomes[-1] or not result.converged
    assert sum(outcomes) >= 95


@pytest.mark.quick
def test_the_fit_and_its_errors_are_scipys():
    problem = jm.Problem(SINGLE, noisy_single())
    result = jm.invert(problem)
    expected = least_squares(
        lambda x: np.asarray(problem.residuals(x)), problem.start, "3-point", xtol=1e-14
    )
    assert result.chi2 == pytest.approx(2 * expected.cost, abs=1e-5)
    assert_allclose(problem.jacobian(expected.x), expected.jac, atol=1e-5)
    gain = central_differences(lambda x: np.array(jax.tree.leaves(problem.model_at(x))), expected.x)
    assert_allclose(
        result.covariance,
        gain @ np.linalg.inv(expected.jac.T @ expected.jac) @ gain.T,
        rtol=0.01,
        atol=1e-7,
    )
    assert (np.diff(result.history[:3]) < 0).all()


@pytest.mark.slow
def test_optax_minimizes_the_same_loss():
    problem, optimizer = (
        jm.Problem(SINGLE, noisy_single()),
        optax.adam(optax.cosine_decay_schedule(0.03, 4000)),
    )

    def step(_, carry):
        update, state = optimizer.update(jax.grad(problem.loss)(carry[0]), carry[1])
        return carry[0] + update, state

    x, _ = jax.lax.fori_loop(0, 4000, step, (problem.start, optimizer.init(problem.start)))
    assert problem.loss(x) == pytest.approx(jm.invert(problem).chi2, abs=0.05)


def test_a_missing_value_counts_for_nothing():
    picks = noisy_single()
    gap, loose = (
        jm.Table(picks, w12=picks["w12"] * [1, np.nan, 1]),
        jm.Table(picks, sigma_w12=[np.nan, 1e9, np.nan]),
    )
    one, other = (
        jm.invert(jm.Problem(SINGLE, data, noise="tau0=0.01,p=0.01,w=0.02"))
        for data in (gap, loose)
    )
    assert_allclose(one.x, other.x, atol=1e-6)


@pytest.mark.slow
def test_the_fit_stays_physical_and_says_that_it_failed():
    picks = picks_at_origin("tor_single")
    with pytest.warns(jm.InputWarning, match="too large|did not converge"):
        result = jm.invert(jm.Problem(SINGLE, jm.Table(picks, w11=picks["w11"] * [60, 1, 0.02])))
    jm.check_model(result.model)
    with pytest.warns(jm.InputWarning, match="ran out of steps"):
        far = SINGLE.with_layer(0, vp0=1.3, epsilon1=0.0, x1_azimuth=40.0)
        assert not jm.invert(jm.Problem(far, noisy_single()), max_steps=1).converged


@pytest.mark.slow
def test_the_papers_objective_finds_the_same_model():
    start = SINGLE.with_layer(0, vp0=1.05, epsilon1=0.15, gamma2=-0.2, x1_azimuth=0.0, bottom=None)
    result = jm.invert(jm.Problem(start, picks_at_origin("tor_single"), objective="rebuilt"))
    assert_same_numbers(result.model, SINGLE, 1e-5)


@pytest.mark.slow
def test_ties_check_shots_wells_and_lines_together():
    """Each of these P data sets alone leaves the model open."""
    truth, picks = model("vti_three"), picks_at_origin("vti_three")
    picks = picks.select(picks["mode"] == "P")
    line = jm.Table(
        picks.select(columns=[*PICK_KEYS, "tau0"]),
        line_azimuth=0.0,
        p_line=picks["p1"],
        vnmo=picks["w11"] ** -0.5,
    )
    shots = dict(layer=[1, 2], mode="P", vertical_velocity=[1.0, 2.0])
    wells = dict(well_x=0.0, well_y=0.0, reflector=3, depth=4.0)
    ties = {
        "layer1.delta": "0.5 * layer1.epsilon",
        "layer2.delta": lambda v: v["layer2.epsilon"] / 2,
        "layer3.delta": "layer3.epsilon / 2",
    }
    start = (
        truth.with_layer(0, vp0=1.1, epsilon=0.0)
        .with_layer(1, epsilon=0.1)
        .with_layer(2, vp0=2.8, epsilon=0.2)
    )
    constraints = jm.Constraints(fixed=["*.vs0", "*.azimuth"], ties=ties)
    result = jm.invert(jm.Problem(start, line, shots, wells, constraints=constraints))
    assert not result.unresolved
    assert_same_numbers(result.model, truth, 1e-5)


def test_p_picks_and_ps_times_give_every_vti_parameter():
    picks, times = picks_at_origin("vti_converted"), table("vti_converted.times")
    times = times.select((times["down"] == "P") & (times["up"] == "SV"), [*TIME_KEYS, "time"])
    result = jm.invert(
        jm.Problem(
            jm.Model([jm.Layer(jm.TI(2.4, 1.2, 0.0, 0.0))]),
            picks.select(picks["mode"] == "P"),
            times,
        )
    )
    assert_allclose(list(result.values.values()), [2.0, 1.0, 0.3, 0.1, 1.0, 15.0, 0.0], atol=1e-5)


@pytest.mark.slow
def test_the_joint_thrust_sheet_fit_covers_the_actual_values():
    result = joint_fit()
    actual = {"layer1.vp0": 2.74, "layer2.vp0": 2.925, "layer2.epsilon": 0.16, "layer2.delta": 0.08}
    for name, value in actual.items():
        assert abs(result.values[name] - value) < 2 * result.std[name] < 0.1


def test_float32_is_refused_with_the_fix():
    with jax.enable_x64(False), pytest.raises(jm.InputError, match="jax_enable_x64"):
        jm.Problem(SINGLE, at_origin(1), noise=PAPERS_NOISE)
