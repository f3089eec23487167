"""Stacking-velocity functions as processing systems write them."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxmoveout as jm
from jaxmoveout.intervals.reflections import function_keys

pytestmark = pytest.mark.quick


@pytest.fixture
def read(tmp_path):
    def read(text, units="ms,m/s"):
        (tmp_path / "file.txt").write_text(text)
        return jm.read_table(tmp_path / "file.txt", units=units)

    return read


@pytest.mark.parametrize(
    "text",
    [
        "HANDVEL 100\n500     1800    1000    2000    0       0       0       0\n",
        "HANDVEL 100 0 0\n500 1800 0 0 0\n1000 2000 0.0 0.0\n0 0\n",
        "HANDVEL 100\n500.00001800.0001000.0002000.000\n",
        "cdp=100 tnmo=500,1000,0 vnmo=1800,2000,0\n",
        "LINE=12\nCDP=100 TIME=500 VEL=1800 TIME=1000 VEL=2000\n",
        *(
            f"CDP,TWT,{v}\n100,500,1800\n100,1000,2000\n"
            for v in ("VRMS", "VSTK", "Vstack", "vnmo")
        ),
        "CMP No;Time;Stacking Velocity;Vint\n100;500;1800;1800\n100;1000;2000;2182\n",
        "CDP_corr t_corr vnmo\n100 500 1800\n100 1000 2000\n",
        "cdp,t0,vnmo,vrms\n100,500,1800,1\n100,1000,2000,1\n",
    ],
)
@pytest.mark.filterwarnings("ignore:.*is not used")
def test_one_function_in_many_forms(read, text):
    found = read(text)
    assert list(found) == ["cdp", "t0", "vnmo"]
    assert_allclose(list(found.values()), [[100, 100], [0.5, 1], [1.8, 2]])


PLACES = [(10, 300, 1800), (20, 300, 1800), (10, 400, 2400), (20, 400, 2400)]


@pytest.mark.parametrize(
    ("header", "function"),
    [
        ("", "HANDVEL {0} {1}\n500 {2} 1000 2600\n"),
        ("", "XLINE={1} INLINE={0}\nTIME=500 VEL={2}\nTIME=1000 VEL=2600\n"),
        ("", "LINE={0} CDP={1}\nTIME=500 VEL={2}\nTIME=1000 VEL=2600\n"),
        ("IL,XL,TWT,VRMS\n", "{0},{1},500,{2}\n{0},{1},1000,2600\n"),
        ("Line,CDP,TWT,VRMS\n", "L{0},{1},500,{2}\nL{0},{1},1000,2600\n"),
        ("x,y,cdp,t0,vnmo\n", "{0},0,{1},500,{2}\n{0},0,{1},1000,2600\n"),
    ],
)
def test_functions_that_share_a_key_stay_apart(read, header, function):
    found = read(header + "".join(function.format(*place) for place in PLACES))
    functions = [one for _, one in found.groups(*function_keys(found))]
    expected = [[1.8, 2.6], [1.8, 2.6], [2.4, 2.6], [2.4, 2.6]]
    assert_allclose(sorted(one["vnmo"].tolist() for one in functions), expected)
    if not header:
        assert found["inline"][::2].tolist() == [10, 20, 10, 20]
        assert found["crossline"][::2].tolist() == [300, 300, 400, 400]


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("HANDVEL 1\n5 1800\nHANDVEL 2\n5 1800\nHANDVEL 1\n9 2400\n", "line 6: a second.*line 2"),
        ("HANDVEL 1\n500 1800 1000 0 0 0\n", "line 2: a time has no velocity"),
        ("HANDVEL 1\n500,1800 1000,2000\n", "line 2: 500,1800 may be one number or two"),
        ("CDP=1\nTIME=5 VEL=1800\nTIME=6 TIME=7 VEL=1900\n", "line 3: a pick needs"),
        ("CDP;TWT;VRMS\n1;500;1.800\n1;1.000;2.000\n", "line 3: t0 = 1.000 .*thousands"),
        ("CDP,TWT,VRMS,VSTK\n1,500,1800,1900\n", "line 1: there are two columns"),
    ],
)
def test_doubtful_functions_are_refused(read, text, cause):
    with pytest.raises(jm.InputError, match=cause):
        read(text)


@pytest.mark.parametrize(
    ("speeds", "unit"),
    [
        ("5000 800 5500 1100 6400 1400 7500", "ft/s"),
        ("5400 800 5600 1100 5800 1400 6000", "m/s"),  # crystalline rock
        ("1500 800 2000 810 2400 1400 2600", "m/s"),  # one bad pick
    ],
)
def test_interval_velocities_tell_feet_from_metres(read, speeds, unit):
    with pytest.warns(jm.InputWarning, match=f"ms and {unit}"):
        read(f"HANDVEL 1\n400 {speeds}\n", None)


def test_units_of_a_table(read):
    with pytest.warns(jm.InputWarning, match="ms and m/s"):
        assert read("CDP,TWT,VRMS\n1,500,1800\n", None)["vnmo"] == pytest.approx(1.8)
    assert read("CDP,TWT (ms),VRMS (ft/s)\n1,500,1e4\n", None)["vnmo"] == pytest.approx(3.048)
    assert read("t0,vnmo,sigma_vnmo\n500,1800,20\n")["sigma_vnmo"] == pytest.approx(0.02)
    with pytest.warns(jm.InputWarning, match="headed as ft/s"):
        assert read("CDP,TWT,VRMS (ft/s)\n1,500,1e4\n")["vnmo"] == pytest.approx(3.048)
    with pytest.raises(jm.InputError, match="too large"):
        read("cdp,t0,vnmo\n1,0.5,1800\n", None)
    with pytest.raises(jm.InputError, match="like ms,ft/s"):
        read("cdp,t0,vnmo\n1,500,1800\n", "ft,ms")


@pytest.mark.parametrize(
    ("name", "units", "cdps", "picks", "first"),
    [
        ("sengbush.stkvel", "s and ft/s", 4, 19, 1.524),
        ("vnmo_raw_RIV6.dat", "ms and m/s", 8, 160, 2.899),
    ],
)
def test_public_functions(public_data, name, units, cdps, picks, first):
    with pytest.warns(jm.InputWarning, match=f"as {units}"):
        found = jm.read_table(public_data / "picks" / name)
    assert (len(np.unique(found["cdp"])), found.rows) == (cdps, picks)
    assert found["vnmo"][0] == pytest.approx(first)
