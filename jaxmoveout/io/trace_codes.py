"""Which traces to use, by their identification codes."""

import numpy as np

from jaxmoveout.base.errors import InputError, suggestion, warn

DEAD = 2  # the code of a dead trace
# A component's rotated code comes before its recorded one.
# Seismic Unix has its own, from 143 and formerly from 43.
COMPONENTS = dict(
    vertical=(15, 12, 143, 43), radial=(17, 146, 46), transverse=(16, 147, 47),
    inline=(14, 144, 44), crossline=(13, 145, 45), pressure=(11,),
)  # fmt: skip
UNMARKED = "unmarked"  # seismic traces that name no component
_AUXILIARY = (*range(2, 11), *range(18, 22))  # dead and dummy too; from 18, a vibrator's signals
# Velocities, depth sections, potential fields and rotations; then the spectra, attributes, depth
# traces and packed traces of Seismic Unix.
_OTHER_DATA = (*range(22, 42), *range(109, 126), 130, 201, 202)
_INTERPOLATED = 16_384  # is added to the code of such a trace


def chosen_traces(codes: np.ndarray, component: str | None, source: str) -> np.ndarray:
    """The indices of the live seismic traces of one component.

    ``codes`` holds each trace's SEG-Y identification code (byte 29). With no ``component``, it is
    the vertical, else pressure, else the unmarked traces, else the only one there is. Rotated
    vertical traces are preferred to recorded ones. ``source`` names the file in messages.
    """
    codes = np.where(codes >= _INTERPOLATED, codes - _INTERPOLATED, codes)
    other = np.isin(codes, _OTHER_DATA)
    live = ~np.isin(codes, _AUXILIARY) & ~other
    remedy = 'if the codes mean something else, `headers={"trid": 0}` ignores them'
    if not live.any():
        kind = "dead or auxiliary"
        kind = "other than seismic times, such as depths" if other.any() else kind
        raise InputError(f"{source}: every trace is marked as {kind} (code {codes[0]}); {remedy}")
    if other.any():
        warn(
            f"{source}: {other.sum():,} trace(s) are marked as other than seismic times "
            f"(code {codes[other][0]}), and are left out; {remedy}"
        )
    groups = {name: np.isin(codes, component_codes) for name, component_codes in COMPONENTS.items()}
    groups[UNMARKED] = live & ~np.any(list(groups.values()), axis=0)
    held = [name for name, members in groups.items() if members.any()]
    name = (
        _default_component(held, source)
        if component is None
        else _requested_component(component, held, source)
    )
    chosen = groups[name]
    rotated, recorded = (codes == code for code in COMPONENTS["vertical"][:2])
    if name == "vertical" and rotated.any() and recorded.any():
        chosen = rotated
        warn(
            f"{source} has both rotated and recorded vertical traces (codes 15 and 12); "
            f"the {recorded.sum():,} recorded ones are left out"
        )
    if component is None and len(held) > 1:
        warn(
            f"{source} has several components, and the {name} one is used ({chosen.sum():,} of "
            f"{live.sum():,} traces); for another, say "
            + _choices([other_name for other_name in held if other_name != name])
        )
    return np.flatnonzero(chosen)


def _choices(components: list[str]) -> str:
    """The ``component`` arguments that would choose each of these, for a message."""
    return " or ".join(f'`component="{name}"`' for name in components)


def _default_component(held: list[str], source: str) -> str:
    """The component to use if none is named, among those ``held`` in the file.

    It is the vertical, else pressure, else the unmarked traces, else the only one. A file with
    several horizontal components and no other is refused.
    """
    for name in "vertical", "pressure", UNMARKED:
        if name in held:
            return name
    if len(held) > 1:
        raise InputError(f"{source} has only horizontal components; say {_choices(held)}")
    return held[0]


def _requested_component(component: str, held: list[str], source: str) -> str:
    """The standard name of the component that the user named, which the file must hold."""
    name, known = component.strip().lower().replace("-", ""), [*COMPONENTS, UNMARKED]
    if name not in known:
        raise InputError(f"unknown component {component!r}; {suggestion(name, known)}")
    if name in held:
        return name
    if held == [UNMARKED]:
        raise InputError(
            f"{source} marks no components (trace codes 11-17, at byte 29), so its {name} traces "
            "cannot be chosen; if it holds only those, name no component"
        )
    raise InputError(f"{source} has no {name} traces; it has {', '.join(held)}")
