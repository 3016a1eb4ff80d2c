"""The steady-state check. In equilibrium, tracers are spread evenly in orbital phase."""

import math
from collections.abc import Callable

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.numerics.segments import Padded, segment_sum
from torchhalo.observe.nodes.face_value import FaceValue, Kind
from torchhalo.observe.selected import Selected
from torchhalo.physics.halo import Halo

# The scatter among simulated hosts of the mean of each wave in the phase, in units of one tracer's
# (experiments/departures.py). The first two are odd in v_r, and so blind to a radial selection.
HOST_SCATTER = (0.08, 0.04, 0.08, 0.05, 0.04, 0.04)
# Limits on sums of squared departures. A wrong mass can hide a shell from the four long waves.
_LONG_WAVES, _LONG_LIMIT, _SHORT_LIMIT = 4, 13.0, 12.0
_LOPSIDED = 2.5  # departures in the count of inbound tracers that call for a closer look
_BISECTIONS, _NODES = 16, 8
_EXACT_ENOUGH = 0.1  # the largest velocity error, in units of the dispersion


def is_lopsided(selected: Selected) -> Tensor:
    """[halos]: whether inbound and outbound tracers differ in number. It needs no orbits."""
    sign = _radial_velocity(selected.tracers, selected.observed).sign().nan_to_num()
    total, count = segment_sum(
        torch.stack([sign, sign.abs()]), selected.tracers.halo, len(selected.count)
    )
    return total**2 > _LOPSIDED**2 * (count + (count * HOST_SCATTER[0]) ** 2)


def is_steady(selected: Selected, halo: Halo, examined: Tensor) -> Tensor:
    """[halos]: False for those of the `examined` whose phases are too uneven."""
    if selected.population.selection.phase_space or not examined.any():
        return torch.ones_like(examined)
    total, count = summed_waves(selected, halo, examined)
    variance = count + (count * count.new_tensor(HOST_SCATTER)) ** 2
    long, short = (x.sum(-1) for x in (total**2 / variance.clamp(min=1)).split(_LONG_WAVES, -1))
    return ~((long > _LONG_LIMIT) | (short > _SHORT_LIMIT))


def summed_waves(selected: Selected, halo: Halo, examined: Tensor) -> tuple[Tensor, Tensor]:
    """Sums [halos, waves] of scores of variance 1, and how many tracers each has."""
    own = examined.index_select(0, selected.tracers.halo).nonzero().flatten()
    observed, tracers = selected.observed.select(own), selected.tracers.select(own)
    index, v_r = tracers.halo, _radial_velocity(tracers, observed)
    signed = ~v_r.isnan()
    whole = signed & (observed.kind == Kind.FULL)
    if observed.variance is not None:
        whole &= observed.variance < 3 * (_EXACT_ENOUGH * selected.dispersion[index]) ** 2
    waves = v_r.new_zeros(len(HOST_SCATTER), len(v_r))
    waves[0] = v_r.sign().where(signed, 0)
    if len(rows := whole.nonzero().flatten()):
        angle = math.pi * phases(selected, halo, own[rows], v_r[rows])
        found = [angle.sin(), (2 * angle).sin(), *((k * angle).cos() for k in (1, 2, 3, 4))]
        waves[:, rows] = math.sqrt(2) * torch.stack(found).nan_to_num()
    counted = torch.stack([signed, *[whole] * (len(waves) - 1)]).to(waves)
    selection = selected.population.selection
    # Which rows are well measured can follow the radius, and so acts as a selection too.
    gaps = segment_sum((~whole).to(waves), index, len(examined))[index] > 0
    counted[2:] *= ~gaps & (selection.completeness is None and selection.depth is None)
    # So does a changing potential, which has moved tracers across the window's edges.
    counted[2:] *= not any(effect.follows_orbits for effect in selected.options.effects)
    total, count = segment_sum(torch.stack([waves * counted, counted]), index, len(examined))
    return total.T, count.T


def phases(selected: Selected, halo: Halo, rows: Tensor, v_r: Tensor) -> Tensor:
    """The time since each orbit's innermost point in its window, from -1 (inbound) to 1."""
    layout = Padded.of(selected.tracers.halo[rows], len(selected.count))
    potential = _potential_of(halo[layout.segment, None, None])
    r, speed2, rmin, rmax, v_r = (
        layout.pad(x)[..., None]
        for x in (
            selected.observed.radius[rows],
            selected.observed.speed2[rows],
            selected.limit("rmin", rows),
            selected.limit("rmax", rows),
            v_r,
        )
    )
    energy, momentum2 = potential(r) + speed2 / 2, r**2 * (speed2 - v_r**2).clamp(min=0)

    def radial_speed2(at: Tensor) -> Tensor:
        return 2 * (energy - potential(at)) - momentum2 / at**2

    reached, beyond = r.expand(-1, -1, 2), torch.cat([rmin.maximum(1e-3 * r), rmax], -1)
    for _ in range(_BISECTIONS):
        middle = (reached * beyond).sqrt()
        allowed = radial_speed2(middle) > 0
        reached, beyond = middle.where(allowed, reached), beyond.where(allowed, middle)
    # In the angle of r = inner + width sin^2, the time has no pole at a turning point.
    inner, width = reached[..., :1], reached.diff(dim=-1)
    now, (t, weight) = ((r - inner) / width).clamp(0, 1).sqrt().asin(), gauss_rule(_NODES, r)
    times = []
    for start, span in ((0 * now, now), (now, math.pi / 2 - now)):
        angle = start + span * t
        slowness = radial_speed2(inner + width * angle.sin() ** 2).clamp(min=1e-9).rsqrt()
        times.append((span * (2 * angle).sin() * slowness) @ weight)
    return layout.flatten((times[0] / (times[0] + times[1])).copysign(v_r[..., 0]))


def _potential_of(halo: Halo) -> Callable[[Tensor], Tensor]:
    """Bare NFW takes three operations, since these radii are never at its very centre."""
    if not halo.is_bare_nfw:
        return halo.potential
    r_s, v_s = halo.scales
    inverse, depth = r_s.reciprocal(), -r_s * v_s**2
    return lambda r: (r * inverse).log1p_().mul_(depth).div_(r)


def _radial_velocity(tracers: Tracers, observed: FaceValue) -> Tensor:
    """At face value, and NaN where its sign is not known."""
    if (sky := observed.sky) is not None:
        position = sky.sun_position.clone()
        position[:, 0] += tracers["distance"]
        return (position * sky.velocity).sum(-1) / observed.radius
    if tracers.frame != "cartesian" or "vx" not in tracers:
        return tracers.get("v_r")
    x, y, z, vx, vy, vz = (tracers[name] for name in ("x", "y", "z", "vx", "vy", "vz"))
    return (x * vx).addcmul(y, vy).addcmul(z, vz) / observed.radius
