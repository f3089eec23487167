"""Every study at reduced size, with its main results checked against its paper's.

They are slow, so `make studies` runs them apart. Where docs/papers.md says that a claim is not
confirmed, the checks are of the claims that are.
"""

import re

import numpy as np
import pytest
from common import command
from numpy.testing import assert_allclose
from pages import ROOT

import jaxmoveout as jm
from jaxmoveout.studies import STUDIES
from jaxmoveout.studies.tor import layered, models

GALLERY = (ROOT / "docs" / "gallery.md").read_text("utf-8")
PAPERS = (ROOT / "docs" / "papers.md").read_text("utf-8")
REALIZATIONS = 50
SAMPLING = 3 / np.sqrt(2 * REALIZATIONS)  # three relative errors of an ensemble's spread
STABLE = 0.06  # a spread in ε or δ that still tells these rocks from isotropic ones
CHECKS = {}


def checks(study):
    return lambda function: CHECKS.setdefault(study, function)


def numbers(cell):
    return [float(one) for one in re.findall(r"-?\d+\.?\d*(?:e-\d+)?", str(cell))]


def column(report, heading, place=0):
    """By each row's name, the number at a place in its cell. NaN if there is none."""
    index = list(report.header).index(heading)
    return {row[0]: [*numbers(row[index]), *[np.nan] * 3][place] for row in report.rows}


def values(report, heading, place=0, rows=slice(None)):
    found = np.array(list(column(report, heading, place).values()))[rows]
    assert found.size and np.isfinite(found).all()
    return found


def largest_by_layer(report, heading="central spread"):
    """Of the spreads in ε1, ε2, δ1 and δ2."""
    spread = column(report, heading)
    names = "epsilon1", "epsilon2", "delta1", "delta2"
    return np.array([max(spread[f"layer{n}.{name}"] for name in names) for n in (1, 2, 3)])


@checks("tor-single")
def liu_and_tsvankin_table_1(table):
    ours = column(table, "ours")
    anisotropy = dict(epsilon2=4, delta2=3, gamma2=1, epsilon1=4, delta1=3, gamma1=2)  # hundredths
    for name, paper in anisotropy.items():
        assert (paper - 0.5) * (1 - SAMPLING) < 100 * ours[name] < (paper + 0.5) * (1 + SAMPLING)
    others = {"vp0": 0.03, "vs0": 0.02, "bottom.azimuth": 0.83, "bottom.dip": 2.19}
    assert all(ours[name] < paper for name, paper in (others | {"x1_azimuth": 1.85}).items())
    assert_allclose(values(table, "ours"), values(table, "linearized"), SAMPLING, atol=0.001)


@checks("tor-three")
def errors_grow_with_depth_unless_there_are_check_shots(alone, with_shots):
    assert largest_by_layer(alone)[2] > 3 * largest_by_layer(alone)[0]
    assert largest_by_layer(with_shots).max() < STABLE < largest_by_layer(alone)[1:].min()


@checks("tor-noisy")
def velocities_and_dips_stay_accurate(table):
    true, spread = column(table, "true"), column(table, "central spread")
    for n in 1, 2, 3:
        assert spread[f"layer{n}.vp0"] < 0.05 * true[f"layer{n}.vp0"]  # the noise on the ellipses
        assert spread[f"layer{n}.bottom.dip"] < 2.19  # as in the paper's Table 1


@checks("tor-unaligned")
def unaligned_layers_are_less_accurate(table):
    """Than the aligned ones of Figure 8. The few fits are too rough for this comparison."""
    noise = f"{models.NOISE},{models.CHECK_SHOTS}"
    aligned = jm.feasibility(jm.Problem(models.THREE, layered.PICKS, layered.SHOTS, noise=noise))
    error = dict(zip(aligned.names, aligned.std, strict=True))
    before = max(error[f"layer3.{name}{n}"] for name in ("epsilon", "delta") for n in (1, 2))
    assert largest_by_layer(table, "linearized")[2] > before
    assert largest_by_layer(table)[2] > largest_by_layer(table)[0]


@checks("tor-converted")
def pp_and_ps_times_give_the_rock_of_table_1(events, rock):
    assert values(events, "worst error in time (ms)").max() < 0.1
    fitted = column(rock, "from exact times")
    paper = {"vp0": 1.0, "epsilon1": 0.22, "delta1": 0.15, "gamma1": -0.1, "bottom.dip": 30.0}
    assert_allclose([fitted[f"layer1.{name}"] for name in paper], list(paper.values()), atol=0.005)


@checks("vti-svd")
def the_zeros_of_figures_3_4_and_7(two_planes, fifth, tied, more_dips):
    assert values(two_planes, "rank").tolist() == [4, 5, 5, 5]
    for report in fifth, tied:
        special, elsewhere = values(report, "ours")
        assert special < 1e-8 < elsewhere
    assert (values(more_dips, "ours") > 1e-8).all()
    assert column(more_dips, "ours")["Figure 9: a fault plane"] == pytest.approx(0.0014, rel=0.5)


@checks("vti-tables")
def the_errors_of_tables_1_to_3_could_be_draws_from_our_ensembles(*tables):
    assert [len(table.rows) for table in tables] == [17, 6, 4]
    for table in tables:
        errors = values(table, "paper's draw") - values(table, "true")
        assert (np.abs(errors) <= 2 * (1 + SAMPLING) * values(table, "our std")).all()
        # Nor are our errors far larger than the paper's.
        assert np.abs(errors / np.maximum(values(table, "our std"), 0.001)).max() > 0.25


@checks("vti-curved")
def the_errors_of_tables_4_and_5_are_a_vertical_stretch(table_4, _, table_5, __):
    for table in table_4, table_5:
        names = [row[0] for row in table.rows]
        paper, ours = values(table, "paper's draw"), values(table, "our draw")
        is_rock, is_nmo = (np.array([word in name for name in names]) for word in (".", "NMO"))
        stretched = values(table, "the truth, stretched")
        assert is_rock.sum() == 3 * is_nmo.sum() > 0
        assert_allclose(stretched[is_rock], paper[is_rock], atol=0.01)  # its last digit
        assert_allclose(ours[is_nmo], paper[is_nmo], rtol=0.02)  # the noise on the velocities


@checks("thrust-sheet")
def table_3_and_the_false_anticline(table, events, anticline, folded):
    paper, error = np.array([(2.742, 0.030), (2.963, 0.157), (0.16, 0.06), (0.09, 0.06)]).T
    assert_allclose(values(table, "its steps")[:4], paper, atol=0.01)
    assert (np.abs(values(table, "joint fit")[:4] - paper) < error).all()
    assert_allclose(values(events, "rays"), values(events, "formula"), atol=1e-4)
    plexiglass, isotropic, true = values(anticline, "greatest lift (m)")
    assert plexiglass > isotropic > 50 and abs(true) < 1
    assert_allclose(values(folded, "fitted"), [2.925, 0.16, 0.08], atol=0.02)


@checks("converted-cmp")
def the_papers_fit_could_be_a_draw_from_our_ensemble(table):
    ours, spread = column(table, "CMP gather"), column(table, "ensemble std")
    truth_and_paper = dict(vp0=(2, 2.02), vs0=(1, 1.01), epsilon=(0.3, 0.29), delta=(0.1, 0.09))
    for key, (true, paper) in truth_and_paper.items():
        name = f"layer1.{key}"
        assert max(abs(paper - true), abs(ours[name] - true)) < 2 * spread[name] < 0.1


@checks("converted-rtm")
def the_spreads_are_within_those_of_figure_4(table):
    ours = column(table, "ours")
    paper = {"vp0": 2.0, "vs0": 1.6, "epsilon": 0.03, "delta": 0.02, "gamma": 0.03}
    for name, spread in (paper | {"bottom.depth": 2.1, "bottom.dip": 0.4}).items():
        assert ours[name] < spread * (1 + SAMPLING)
    assert_allclose(values(table, "ours"), values(table, "linearized"), SAMPLING, atol=0.001)


@checks("converted-gathers")
def rtm_gathers_are_symmetric_and_ccp_gathers_share_a_point(sortings, velocities):
    cmp, ccp, rtm = np.abs(values(sortings, "asymmetry (ms)"))
    assert rtm < min(cmp, ccp) / 2
    cmp, ccp, rtm = values(sortings, "dispersal (m)")
    assert ccp < rtm < cmp / 2
    assert_allclose(values(velocities, "measured"), values(velocities, "predicted"), rtol=0.002)


@checks("converted-oval")
def the_oval_is_an_ellipse_only_in_one_layer_at_zero_offset(table):
    one_layer, two_layers, with_offset = values(table, "largest")
    assert one_layer < 0.05 and min(two_layers, with_offset) > 1


@checks("layer-stripping")
def model_1_gives_the_errors_of_table_2(table, *_):
    """Within the few hundredths in η that are the moveout equation's own bias."""
    vils, dix = column(table, "vils", 1), column(table, "dix", 1)
    paper = {
        "none": (0.02, 0.06),
        "linear, 6 ms": (0.07, 0.34),
        "none, 10° dip above": (0.05, 0.15),
    }
    for test, (papers_vils, papers_dix) in paper.items():
        assert vils[test] == pytest.approx(papers_vils, abs=0.03) and dix[test] < papers_dix
    assert max(dix["none"], column(table, "exact", 1)["none"]) < 0.03


@checks("layer-stripping-3d")
def errors_grow_as_the_target_thins_and_misaligned_layers_can_be_stripped(model_2, _, model_3):
    for method in "vils", "dix":
        error = column(model_2, method, 1)
        assert error["A = 3 ms, n = 3"] < error["A = 3 ms, n = 3, 0.35 km thick"]
        assert error["A = 3 ms, n = 3, 0.35 km thick"] < error["A = 3 ms, n = 3, 0.15 km thick"]
    assert column(model_2, "vils", 1)["linear, 6 ms"] == pytest.approx(0.06, abs=0.03)
    for name, true in dict(eta1=0.24, eta2=0.12, eta3=-0.1).items():
        assert column(model_3, name)["dix"] == pytest.approx(true, abs=0.03)


@checks("layer-stripping-targets")
def vils_is_exact_over_any_target(times, rock):
    assert values(times, "largest").max() < 1  # microseconds
    # Each cell reads: velocity ± error / η ± error.
    velocity, eta = (values(rock, "vils_times, then invert", place) for place in (0, 2))
    assert_allclose(velocity, 2.78, rtol=0.01)
    assert_allclose(eta, 0.2, atol=0.02)


@checks("gradient")
def a_neglected_gradient_passes_for_anisotropy(by_gradient, by_data):
    """The rock is isotropic, with kz = 0.7/s."""
    false_epsilon = values(by_gradient, "epsilon")
    assert false_epsilon[0] == 0 and (np.diff(false_epsilon) > 0).all()
    assert_allclose(values(by_data, "epsilon")[3:], 0, atol=0.001)
    assert_allclose(values(by_data, "kz (1/s)", rows=slice(3, None)), 0.7, atol=0.001)


@pytest.mark.parametrize("study", STUDIES)
def test_a_study_agrees_with_its_paper_and_the_manual_shows_its_figures(
    study, tmp_path, monkeypatch
):
    reports = list(STUDIES[study](REALIZATIONS))
    monkeypatch.setitem(STUDIES, study, lambda realizations: reports)
    ran = command("reproduce", study, "-o", tmp_path)
    print(ran.out)
    assert ran.code == 0 and "───" in ran.out
    CHECKS[study](*reports)
    section = next(one for one in GALLERY.split("\n### ")[1:] if f"`{study}`" in one.split("\n")[0])
    shown = re.findall(r"\(figures/(.+?\.png)\)", section)
    assert sorted(path.name for path in tmp_path.iterdir()) == sorted(shown)
    assert f"`{study}`" in PAPERS
