"""What an event's status can be."""

MEANINGS = {
    "no-event": "nothing coherent was found at the CMP",
    "weak": "no coherent event is there",
    "short-spread": "the offsets do not reach 1.2 times the depth, so η is not given",
    "few-azimuths": "the mute leaves too few azimuths",
    "few-traces": "the mute leaves too few traces",
    "out-of-range": "the velocity lies outside the range scanned",
    "off-guide": "the velocity lies outside the guide's corridor",
    "azimuthal": (
        "the velocity changes with azimuth; "
        'scan with `moveout="ellipse"` or `moveout="orthorhombic"`'
    ),
    "nmo-corrected": "the strongest events are flat, so the gather looks NMO-corrected already",
    "first-break": "it runs straight, as a direct wave, a head wave or ground roll does",
    "multiple": "its time and velocity are those of a multiple; `t0` picks it as a primary",
    "off-trend": "the velocity lies off the trend of the events above and below",
    "no-interval-velocity": "no flat layer can lie between it and the events above or below",
}
# The significance that noise does not give a hyperbola in one gather.
MIN_SIGNIFICANCE = 16.0
PRIMARY = ("ok", "short-spread", "")  # a primary whose moveout was measured
AVERAGED_PRIMARY = (
    "few-azimuths",
    "azimuthal",
)  # a primary, with the mean velocity over azimuth alone
# Dip raises a stacking velocity, so over steep reflectors these may be primaries after all.
PRIMARY_IF_STEEP = ("off-trend", "no-interval-velocity")
