"""Whether a fitted halo suits the radii and speeds of its own table. If not, a unit is wrong.

Each test is a vote of the tracers, so a few wild rows decide nothing.
"""

from collections.abc import Sequence
from enum import IntEnum

import torch
from torch import Tensor

from torchhalo.data.schema import ROLES
from torchhalo.data.tracers import Tracers, length_roles
from torchhalo.inference.checks.projected import FEWEST
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.selected import Selected
from torchhalo.physics import nfw
from torchhalo.physics.cosmology import G

_INNERMOST, _OUTERMOST = 0.02, 2.0  # in R200
# The acceleration at the centre of an NFW halo of usual concentration is below about this, from
# dwarfs to clusters. So a dwarf's stars pass, however small their radii.
_STRONGEST_PULL = 5000.0  # (km/s)^2 / kpc
_FASTEST = 5000.0  # km/s, in one component: thrice the dispersion of the richest clusters
_SLOWEST = 0.01  # in V200
_FIRST, _STRIDE = 100, 10  # the keys of `doubt` lie above those of other checks


class Misfit(IntEnum):
    FAST = 1
    COMPACT = 2
    WIDE = 3
    SLOW = 4


_SIGNS = {
    Misfit.FAST: f"most tracers move at over {_FASTEST:,.0f} km/s, which no halo could hold",
    Misfit.COMPACT: f"most tracers lie within {_INNERMOST:g} R200 of the fitted halo, and move "
    "too fast for dark matter to hold them there",
    Misfit.WIDE: f"most tracers lie beyond {_OUTERMOST:g} R200 of the fitted halo",
    Misfit.SLOW: f"most tracers move at under {_SLOWEST:g} V200 of the fitted halo",
}


def misfits(chunk: Chunk, x: Tensor) -> Tensor:
    """[halos]: 0 if the halo suits its tables, or else a key for `misfit_in_words`."""
    found = torch.zeros_like(chunk.posterior.n_tracers)
    for k, selected in enumerate(chunk.selected):
        signs = _signs(selected, x[:, 0])
        key = _FIRST + _STRIDE * k + signs.long().argmax(0) + 1
        found = key.where(signs.any(0), found)
    return found


def is_misfit(key: int) -> bool:
    return key > _FIRST


def misfit_in_words(key: int, tables: Sequence[Tracers]) -> str:
    """What is absurd, and the unit that would explain it."""
    population, kind = divmod(key - _FIRST, _STRIDE)
    table, misfit = tables[population], Misfit(kind)
    whose = f"in population {population + 1}, " * (len(tables) > 1)
    remedies = {
        Misfit.FAST: [_if_speeds(table, "m/s")],
        Misfit.COMPACT: [
            _if_lengths(table, "Mpc"),
            _if_speeds(table, "m/s"),
            "If the tracers lie inside a galaxy, give its stars with --baryons",
        ],
        Misfit.WIDE: [
            _if_lengths(table, "pc"),
            _if_speeds(table, "Mm/s"),
            "If the window reaches far beyond the host, lower --rmax",
        ],
        Misfit.SLOW: [_if_speeds(table, "Mm/s"), _if_lengths(table, "pc")],
    }
    return ". ".join([whose + _SIGNS[misfit], *remedies[misfit]])


def _signs(selected: Selected, lg_m200: Tensor) -> Tensor:
    """[misfits, halos]."""
    seen, halo, mass_model = selected.observed, selected.tracers.halo, selected.options.mass_model
    r200 = nfw.log_r200(lg_m200, mass_model.cosmology).exp()
    r200, v200 = r200[halo], (G * 10**lg_m200 / r200).sqrt()[halo]
    radius, moving = seen.radius, seen.components > 0
    speed = (seen.speed2 / seen.components).sqrt()  # in one component; NaN casts no vote
    least = speed if seen.variance is None else speed - 2 * (seen.variance / seen.components).sqrt()
    held = _STRONGEST_PULL * radius
    if mass_model.baryons is not None:
        held = held + 2 * G * mass_model.baryons.enclosed_mass(radius) / radius
    # Neighbours lie far out too, as do all tracers where baryons leave the halo next to no mass.
    # But they move fast enough to cross their radius in a Hubble time, which is 10 R200 / V200.
    near = (radius < _OUTERMOST * r200) | (10 * r200 * speed > radius * v200)
    votes = [
        least > _FASTEST,
        (radius < _INNERMOST * r200) & (least > held.sqrt()),
        speed < _SLOWEST * v200,
        near,
        moving,
    ]
    fast, compact, slow, inside, voters = segment_sum(
        torch.stack(votes).to(radius), halo, len(lg_m200)
    )
    wide = (2 * inside < selected.count) & (not _from_angles(selected.tracers))
    signs = torch.stack([2 * fast > voters, 2 * compact > voters, wide, 2 * slow > voters])
    return signs & (selected.count >= FEWEST) & lg_m200.isfinite()


def _from_angles(table: Tracers) -> bool:
    """Radii that come from ra and dec have no unit of length to mistake."""
    return table.frame == "projected" and any(c[0] in ("ra", "l") for c in table.origin.columns)


def _if_lengths(table: Tracers, unit: str) -> str:
    units = {role: own for role, _, own in table.origin.columns}
    roles = [role for role in length_roles(table) if units.get(role, "kpc") in ("kpc", "")]
    if not roles or _from_angles(table):
        return "Check the unit of the positions, and the host's distance or redshift"
    return f"If the lengths are in {unit}, add {_flags(roles, unit)}"


def _if_speeds(table: Tracers, unit: str) -> str:
    read = [role for role, _, _ in table.origin.columns] or table.columns
    roles = [r for r in read if r in ROLES and ROLES[r].unit == "km/s" and "_err" not in r]
    if not roles:
        return "Check the unit of the velocities"
    return f"If the velocities are in {unit}, add {_flags(roles, unit)}"


def _flags(roles: Sequence[str], unit: str) -> str:
    return " ".join(f"--unit {role}={unit}" for role in roles)
