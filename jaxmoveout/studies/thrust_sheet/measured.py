"""Table 3 of Grechka, Pech, Tsvankin and Han (2001): a TI sheet's rock from measured events.

The sheet has a flat part and a dipping ramp, and lies in isotropic plexiglass over a level base. R1
reflects from the base through plexiglass alone, R2 and R3 from the top and the bottom of the flat
part, R4 from the top of the ramp, and R5 from the base through the ramp. Viso is the P velocity of
plexiglass, and V0 that of the sheet along its symmetry axis.

The paper states errors for R1 only, 4 ms and 30 m/s, so they are taken for every event.
"""

from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import jaxmoveout as jm
from jaxmoveout.studies.report import Columns, Report

Number: TypeAlias = float | Array

TWO_WAY_TIMES = dict(R1=1.437, R2=1.05, R3=1.405, R5=1.378)  # s
VELOCITIES = dict(R1=2.742, R2=2.75, R3=2.87, R4=3.12, R5=3.25)  # NMO velocities, km/s
R4_SLOPE = 0.182  # s/km, of the one-way time
TIME_ERROR = 0.004  # s, two-way
VELOCITY_ERROR = 0.03  # km/s
SLOPE_ERROR = 0.003  # s/km
RAMP_TOP = 0.6  # km under the CMP; no pick depends on it
# Each parameter's actual value, and the paper's estimate.
TABLE_3 = {
    "Viso (km/s)": (2.74, "2.742 ± 0.030"),
    "V0 (km/s)": (2.925, "2.963 ± 0.157"),
    "epsilon": (0.16, "0.16 ± 0.06"),
    "delta": (0.08, "0.09 ± 0.06"),
    "thickness (km)": (None, "0.594"),
}


def sheet(
    viso: Number,
    v0: Number,
    epsilon: Number,
    delta: Number,
    dip: Number,
    thickness: Number,
    flat_top: Number,
    base: Number,
) -> jm.Model:
    """A model of only what events R1 to R5 cross: layers for the ramp, and a block for the flat.

    Velocities are in km/s and the ramp's ``dip`` in degrees. Its ``thickness`` and the depths
    ``flat_top`` and ``base`` are in km.
    """
    plexiglass, phenolic = jm.Isotropic(viso, viso / 2), jm.TI(v0, v0 / 2, epsilon, delta)
    ramp_base = RAMP_TOP + thickness / jnp.cos(jnp.radians(dip))
    return jm.Model(
        [
            jm.Layer(plexiglass, jm.Plane(RAMP_TOP, dip), name="plexiglass"),
            jm.Layer(phenolic, jm.Plane(ramp_base, dip), aligned=True, name="ramp"),
            jm.Layer(plexiglass, jm.Plane(base), name="plexiglass below"),
        ],
        blocks={"flat": jm.Block(phenolic)},
        interfaces={"flat_top": jm.Plane(flat_top)},
        paths=[
            jm.Path("R1", ["layer1"], ["layer3.bottom"]),
            jm.Path("R2", ["layer1"], ["flat_top"]),
            jm.Path("R3", ["layer1", "flat"], ["flat_top", "layer3.bottom"]),
            jm.Path("R4", ["layer1"], ["layer1.bottom"]),
            jm.Path(
                "R5",
                ["layer1", "layer2", "layer3"],
                ["layer1.bottom", "layer2.bottom", "layer3.bottom"],
            ),
        ],
    )


def _picks(events: list[str]) -> Columns:
    """The paper's measurements of the named events, with their errors, as a table of picks."""
    return dict(
        x=0.0, y=0.0, reflector=events, mode="P", line_azimuth=0.0,
        tau0=[TWO_WAY_TIMES.get(event, np.nan) / 2 for event in events],
        sigma_tau0=TIME_ERROR / 2,
        vnmo=[VELOCITIES[event] for event in events], sigma_vnmo=VELOCITY_ERROR,
        p_line=[R4_SLOPE if event == "R4" else np.nan for event in events],
        sigma_p_line=SLOPE_ERROR,
    )  # fmt: skip


def joint_fit() -> jm.Result:
    """Invert all ten measurements at once, starting from an isotropic sheet."""
    ties = {
        "layer1.vs0": "layer1.vp0 / 2",
        "layer2.vs0": "layer2.vp0 / 2",
        "layer3.material": "layer1.material",
        "flat.material": "layer2.material",
        "layer2.bottom.shape": "layer1.bottom.shape",
    }
    constraints = jm.Constraints(fixed=["layer1.bottom.depth"], ties=ties)
    start = sheet(2.7, 2.9, 0.0, 0.0, 25.0, 0.5, 1.4, 1.9)
    return jm.invert(jm.Problem(start, _picks(list(VELOCITIES)), constraints=constraints))


def _papers_steps() -> tuple[np.ndarray, np.ndarray]:
    """Viso, V0, ε, δ and the thickness by the paper's steps, and their propagated errors.

    Its equations 1-3 and 6 give the velocities, δ and the dip. Newton's method then finds the ε and
    the thickness that match the time and NMO velocity of R5.
    """

    def stepwise(picks: Array, unknown: Array) -> tuple[Array, Array]:
        """The misfit in R5's time and NMO velocity, and the five parameters, for trial values.

        ``picks`` holds the four two-way times, the five NMO velocities and R4's slope. ``unknown``
        holds the trial ε and thickness. V0 is the flat part's thickness divided by its one-way
        time, δ follows from its Dix interval velocity V0·√(1 + 2δ), and sin(dip) = slope·Viso.
        """
        t1, t2, t3, t5, viso, v2, v3, _, v5, slope = picks
        base, flat_top = t1 * viso / 2, t2 * v2 / 2
        v0 = 2 * (base - flat_top) / (t3 - t2)
        delta = ((t3 * v3**2 - t2 * v2**2) / (t3 - t2) / v0**2 - 1) / 2
        dip = jnp.degrees(jnp.arcsin(slope * viso))
        r5 = jm.zero_offset(
            sheet(viso, v0, unknown[0], delta, dip, unknown[1], flat_top, base), 0.0, 0.0, "R5"
        )
        misfit = jnp.stack([2 * r5.tau0 - t5, r5.w[0, 0] ** -0.5 - v5])
        return misfit, jnp.stack([viso, v0, unknown[0], delta, unknown[1]])

    linearized = jax.jit(lambda *both: (stepwise(*both), jax.jacfwd(stepwise, (0, 1))(*both)))
    picks = np.array([*TWO_WAY_TIMES.values(), *VELOCITIES.values(), R4_SLOPE])
    unknown = np.array([0.1, 0.5])
    for _ in range(12):
        (misfit, values), (misfit_by, values_by) = jax.device_get(linearized(picks, unknown))
        unknown = unknown - np.linalg.solve(misfit_by[1], misfit)
    # Derivatives with respect to the picks, as ε and the thickness move to keep R5 matched.
    gain = values_by[0] - values_by[1] @ np.linalg.solve(misfit_by[1], misfit_by[0])
    return values, np.linalg.norm(
        gain * ([TIME_ERROR] * 4 + [VELOCITY_ERROR] * 5 + [SLOPE_ERROR]), axis=1
    )


def table_3() -> Report:
    """Report the sheet's parameters by the paper's steps and by a joint fit, beside its Table 3."""
    result = joint_fit()

    def thickness(model: jm.Model) -> Array:
        bottom = model.layers[1].bottom
        assert isinstance(bottom, jm.Plane) and bottom.dip is not None
        return jnp.cos(jnp.radians(bottom.dip)) * (bottom.depth - RAMP_TOP)

    names = "layer1.vp0", "layer2.vp0", "layer2.epsilon", "layer2.delta"
    joint = [
        *((result.values[name], result.std[name]) for name in names),
        result.derived(thickness),
    ]
    steps = zip(*_papers_steps(), strict=True)
    rows = [
        (name, *printed, *(f"{value:.3f} ± {std:.3f}" for value, std in ours))
        for (name, printed), *ours in zip(TABLE_3.items(), steps, joint, strict=True)
    ]
    notes = [
        f"The joint fit has χ² = {result.chi2:.2f} for {result.freedom} degrees of freedom.",
        "Errors are propagated from 4 ms and 30 m/s on every pick, and 0.003 s/km on R4's slope.",
        "With the paper's other values held, R5 alone gives " + _r5_alone() + ".",
    ]
    return Report(
        "Table 3", ["parameter", "actual", "paper", "its steps", "joint fit"], rows, notes
    )


def _r5_alone() -> str:
    """The ε that event R5 alone gives, with its error, as text. The ramp's base is free too."""
    start = sheet(2.742, 2.963, 0.05, 0.09, 29.8, 0.5, 1.444, 1.969)
    only_free = jm.Constraints(free=["layer2.epsilon", "layer2.bottom.depth"])
    result = jm.invert(jm.Problem(start, _picks(["R5"]), constraints=only_free))
    return f"ε = {result.values['layer2.epsilon']:.3f} ± {result.std['layer2.epsilon']:.3f}"
