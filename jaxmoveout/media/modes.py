"""Wave modes."""

from jaxmoveout.base.errors import InputError, suggestion

MODES = ("P", "S1", "S2", "SV", "SH")
P, S1, S2, SV, SH = range(len(MODES))


def mode_code(mode: str, has_axis: bool = True, where: str = "the medium") -> int:
    """The index of a mode's name in `MODES`.

    It raises `InputError` for an unknown name, and for SV or SH unless the medium, which messages
    call ``where``, has a symmetry axis.
    """
    if mode not in MODES:
        raise InputError(f"unknown mode {mode!r}; {suggestion(str(mode), MODES)}")
    if mode in ("SV", "SH") and not has_axis:
        raise InputError(f"{where} is neither isotropic nor TI, so it has no {mode}; use S1 or S2")
    return MODES.index(mode)
