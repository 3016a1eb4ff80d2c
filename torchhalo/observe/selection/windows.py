"""Apply a selection to a table: each row's window, and which rows are inside theirs."""

from collections.abc import Collection
from dataclasses import dataclass
from enum import IntFlag

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError, some
from torchhalo.numerics.segments import segment_range
from torchhalo.observe.selection.parts import Selection

HELIOCENTRIC_WINDOW = (40.0, 280.0)  # kpc, as in Li et al. (2020)
NARROWED = "narrowed"  # among `from_data`: a limit was brought in to suit the host
ANY_VELOCITY = 3e5  # km/s
_ANY_DEPTH = 1e6  # kpc


class Flag(IntFlag):
    """Remarks on a tracer: the bits of `Fit.tracer_flags`, which result files store.

    Attributes:
        BEYOND_DEPTH: it lies beyond the survey's depth for its magnitude.
        NO_MAGNITUDE: it has no M_V, so the survey's depth does not apply.
        UNBOUND: it moves at over 1.5 times the escape speed.
        FEW_DRAWS: the integral over its errors has under 20 effective draws.
        NO_MSTAR: it has no stellar mass, where other rows do.
        MSTAR_BEYOND_RANGE: its stellar mass is beyond those that the template was trained on.
        LMC_MEMBER: it is the LMC, or came in with it, and so is left out.
        OUTLIER: it is probably no tracer of the halo, and has next to no say in the fit.

    Example:
        >>> print(int((fit.tracer_flags & th.Flag.UNBOUND).count_nonzero()), "unbound")
        0 unbound
    """

    BEYOND_DEPTH = 1
    NO_MAGNITUDE = 2
    UNBOUND = 4
    FEW_DRAWS = 8
    NO_MSTAR = 16
    MSTAR_BEYOND_RANGE = 32
    LMC_MEMBER = 64
    OUTLIER = 128


@dataclass(frozen=True)
class Windows:
    """Limits by name (rmin, rmax and perhaps vmax or depth), for each halo or for each row."""

    per_halo: dict[str, Tensor]
    per_row: dict[str, Tensor]
    inside: Tensor  # [rows]
    flags: Tensor  # [rows]
    from_data: tuple[str, ...]  # the limits that nobody gave, and the data set


def apply_selection(
    selection: Selection,
    tracers: Tracers,
    radius: Tensor,
    halos: Tensor | slice,
    bounded_velocity: bool,
) -> Windows:
    """`halos` says which part of the whole batch these tracers are."""
    given = {"rmin": selection.window.rmin, "rmax": selection.window.rmax}
    if tracers.frame == "heliocentric":
        for name, default in zip(list(given), HELIOCENTRIC_WINDOW, strict=True):
            if given[name] is None and name not in tracers:
                given[name] = np.array(default)
        if all(x is not None for x in given.values()) and np.any(given["rmin"] >= given["rmax"]):  # type: ignore[operator]
            raise InputError("rmin must be below rmax; their defaults are 40 and 280 kpc.")
    if tracers.frame == "projected":
        unbounded = None if bounded_velocity else np.array(ANY_VELOCITY)
        given["vmax"] = selection.velocity.vmax if selection.velocity else unbounded

    per_halo, per_row, from_data = {}, {}, []
    inside = torch.ones_like(radius, dtype=torch.bool)
    for name, limit in given.items():
        values = tracers.get("v_los", 0).abs() if name == "vmax" else radius
        is_lower, own = name == "rmin", tracers.columns.get(name)
        if limit is not None:
            shared = (
                radius.new_tensor(limit)[halos] if limit.ndim else radius.new_tensor(limit)
            ).expand(tracers.n_halos)
        elif own is None or own.isnan().any():
            shared = _data_limit(values, tracers, is_lower)
            from_data.append(name)
        if own is None:
            per_halo[name] = shared
            edge = float(limit) if limit is not None and not limit.ndim else shared[tracers.halo]
        elif limit is not None:
            edge = per_row[name] = (torch.fmax if is_lower else torch.fmin)(
                own, shared[tracers.halo]
            )
        else:
            filled = own.where(~own.isnan(), shared[tracers.halo]) if name in from_data else own
            edge = per_row[name] = filled
        inside &= values >= edge if is_lower else values <= edge

    flags = torch.zeros_like(radius, dtype=torch.uint8)
    if selection.depth is not None:
        depth = selection.depth.depth(tracers.get("M_V"))
        flags = flags.masked_fill(depth.isnan(), Flag.NO_MAGNITUDE)
        flags = flags.masked_fill(depth < tracers["distance"], Flag.BEYOND_DEPTH) * inside
        # A satellite that was found shows that the search reached at least that far.
        per_row["depth"] = depth.nan_to_num(_ANY_DEPTH).maximum(tracers["distance"])
    return Windows(per_halo, per_row, inside, flags, tuple(from_data))


def check_selection(selection: Selection, tracers: Tracers) -> None:
    """Refuse a selection that does not suit the table."""
    if selection.depth and "M_V" not in tracers:
        raise InputError("a survey depth needs a heliocentric table with a column M_V.")
    if selection.velocity and tracers.frame != "projected":
        raise InputError("a velocity window is for projected tables (r_proj, v_los).")
    if selection.phase_space and tracers.frame == "projected":
        raise InputError("projected tables take a Completeness, not a PhaseSpaceSelection.")
    velocity = selection.velocity.vmax if selection.velocity else None
    for limit in (selection.window.rmin, selection.window.rmax, velocity):
        if limit is not None and limit.ndim and len(limit) != tracers.n_halos:
            raise InputError(f"a window has {len(limit)} values for {tracers.n_halos} halo(s).")


def default_window_notice(limits: Collection[str]) -> str:
    names = " or ".join(name for name in ("rmin", "rmax", "vmax") if name in limits)
    flags = " and ".join(f"--{name}" for name in names.split(" or "))
    ranged = (
        f"{'No' if NARROWED in limits else 'no'} {names} was given, so the range of the data is "
        "used. The window changes the answer: give the one in which the survey is complete, "
        f"with {flags}."
    )
    narrowed = (
        "galaxies far beyond the host say nothing of its mass, so the window was narrowed about "
        "it. The result states the window that was used."
    )
    return " ".join([narrowed] * (NARROWED in limits) + [ranged] * bool(names))


def _data_limit(values: Tensor, tracers: Tracers, is_lower: bool) -> Tensor:
    """An end of each halo's range, which is widened if it would be too narrow to normalise."""
    low, high = segment_range(values, tracers.halo, tracers.n_halos)
    narrow = high <= 1.02 * low
    return low.where(~narrow, 0.99 * low) if is_lower else high.where(~narrow, 1.01 * high + 1e-3)


def require_visible(fraction: Tensor, tracers: Tracers) -> Tensor:
    hidden = fraction.amax(-1) == 0
    if hidden.any():
        raise InputError(
            f"the selection is zero for {some(tracers.describe(hidden))}, which could then not "
            "have been seen. Correct the selection, or leave them out."
        )
    return fraction
