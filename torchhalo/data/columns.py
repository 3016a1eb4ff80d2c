"""The canonical columns of a tracer table: their units, their frames and their valid values."""

import math
from collections.abc import Collection
from typing import Literal

from torchhalo.errors import InputError

Frame = Literal["cartesian", "spherical", "heliocentric", "projected"]

POSITIONS: dict[Frame, tuple[str, ...]] = {
    "cartesian": ("x", "y", "z"),
    "spherical": ("r",),
    "heliocentric": ("ra", "dec", "distance"),
    "projected": ("r_proj",),
}
VELOCITIES: dict[Frame, tuple[str, ...]] = {
    "cartesian": ("vx", "vy", "vz"),
    "spherical": ("v_r", "v_t", "v_tot"),
    "heliocentric": ("v_los", "pmra", "pmdec"),
    "projected": ("v_los",),
}
WITH_ERRORS: dict[Frame, tuple[str, ...]] = {
    "cartesian": (),
    "spherical": (),
    "heliocentric": ("distance", "v_los", "pmra", "pmdec"),
    "projected": ("v_los",),
}
OTHERS: dict[Frame, tuple[str, ...]] = {
    "cartesian": ("rmin", "rmax", "host_property"),
    "spherical": ("rmin", "rmax", "host_property"),
    "heliocentric": ("pm_corr", "M_V", "rmin", "rmax"),
    "projected": ("rmin", "rmax", "host_property"),
}
ERROR_SUFFIXES = ("_err", "_err_lo", "_err_hi")

_UNITS = {
    **dict.fromkeys(("x", "y", "z", "r", "r_proj", "distance", "rmin", "rmax"), "kpc"),
    **dict.fromkeys(("vx", "vy", "vz", "v_r", "v_t", "v_tot", "v_los"), "km/s"),
    **dict.fromkeys(("ra", "dec"), "deg"),
    **dict.fromkeys(("pmra", "pmdec"), "mas/yr"),
    "M_V": "mag",
}
_TINY = 1e-30
_POSITIVE = (_TINY, math.inf, "positive")
_NOT_NEGATIVE = (0.0, math.inf, "zero or positive")
_LIMITS = {
    **dict.fromkeys(("r", "distance", "rmax"), _POSITIVE),
    **dict.fromkeys(("r_proj", "v_t", "v_tot", "rmin"), _NOT_NEGATIVE),
    "ra": (-360.0, 360.0, "in degrees, between 0 and 360"),
    "dec": (-90.0, 90.0, "in degrees, between -90 and 90"),
    "pm_corr": (-0.9999, 0.9999, "a correlation coefficient, between -1 and 1"),
}


def columns_of(frame: Frame) -> tuple[str, ...]:
    errors = tuple(name + suffix for name in WITH_ERRORS[frame] for suffix in ERROR_SUFFIXES)
    return POSITIONS[frame] + VELOCITIES[frame] + errors + OTHERS[frame]


def unit_of(column: str) -> str:
    """The unit in which a column is held; empty for a pure number."""
    return _UNITS.get(column.partition("_err")[0], "")


def limits_of(column: str) -> tuple[float, float, str]:
    """The least and the greatest valid value, and how to say so."""
    if column.endswith(ERROR_SUFFIXES):
        return _NOT_NEGATIVE
    return _LIMITS.get(column, (-math.inf, math.inf, "finite"))


def frame_of(given: Collection[str]) -> Frame:
    """The frame that a set of canonical columns describes."""
    frames = [frame for frame, needed in POSITIONS.items() if any(c in given for c in needed)]
    choices = "; or ".join(", ".join(needed) for needed in POSITIONS.values())
    if len(frames) != 1:
        found = ", ".join(given) or "none"
        raise InputError(f"give one set of position columns ({choices}), but found: {found}.")
    frame = frames[0]
    needed = list(POSITIONS[frame])
    for together in (("vx", "vy", "vz"), ("pmra", "pmdec")):
        needed += together if any(name in given for name in together) else ()
    for name in WITH_ERRORS[frame]:
        pair = [name + "_err_lo", name + "_err_hi"]
        needed += pair if any(side in given for side in pair) else ()
        needed += [name] if any(name + suffix in given for suffix in ERROR_SUFFIXES) else ()
    if unknown := [name for name in given if name not in columns_of(frame)]:
        raise InputError(
            f"a {frame} table has no column {', '.join(unknown)}; "
            f"it takes {', '.join(columns_of(frame))}."
        )
    if missing := [name for name in needed if name not in given]:
        raise InputError(f"missing column {', '.join(missing)}, which this {frame} table needs.")
    return frame
