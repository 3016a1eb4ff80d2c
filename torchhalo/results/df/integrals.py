"""Integrals of a DF over velocity, along the line of sight and round an orbit.

Radii are [rows, radii], and results are logarithms, [points, rows, radii].
"""

import math

import torch
from torch import Tensor

from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.physics.apsides import apsides
from torchhalo.results.df.forms import Form

SPEEDS, DIRECTIONS, RADII = 44, 12, 20
_FARTHEST = 20.0  # times the window's outer radius: where a line of sight of any depth ends
_ALONG = 12  # on each of a line's two parts
_NODES_AT_ONCE = 400_000
_CELLS = (160, 64, 32)  # in radius, speed and direction, for draws


def moments(form: Form, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ln of the density up to a constant, of sigma_radial^2 and of sigma_tangential^2."""
    at_once = _NODES_AT_ONCE // (form.halo.lg_m200.numel() * SPEEDS * DIRECTIONS)
    parts = [_moments(form, part) for part in r.split(max(1, at_once), -1)]
    density, radial, tangential = (torch.cat(x, -1) for x in zip(*parts, strict=True))
    return density, radial, tangential


def projected(form: Form, radius: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """ln of the surface density, and of the two terms that add to the variance of v_los."""
    end = (depth(form, radius) / radius).asinh()[..., None]  # z = R sinh t, so dz/dt = r
    # The density may have a step where the line leaves the window's sphere.
    edge = (form.columns["outer"][:, None] / radius).clamp(min=1).acosh()[..., None]
    edge = edge.clamp(0.1 * end, 0.9 * end)
    t, weight = gauss_rule(_ALONG, radius)
    t = torch.cat([edge * t, edge + (end - edge) * t], -1)
    weight, stretch = torch.cat([edge * weight, (end - edge) * weight], -1), t.cosh()
    r = radius[..., None] * stretch
    found = moments(form, r.flatten(1).nan_to_num(1.0))
    density, radial, tangential = (x.unflatten(-1, r.shape[1:]) for x in found)
    density = density + (2 * r * weight).log()
    surface = density.logsumexp(-1)
    along = (density + radial + 2 * t.tanh().log()).logsumexp(-1)
    across = (density + tangential - 2 * stretch.log()).logsumexp(-1)
    return surface, along - surface, across - surface


def depth(form: Form, radius: Tensor) -> Tensor:
    """How far tracers reach along the line of sight, in kpc. In 3-D they end with their window."""
    limit, outer = form.columns["depth"][:, None], form.columns["outer"][:, None]
    reach = (limit * form.halo.r200[0].view(-1, 1)).where(limit.isfinite(), _FARTHEST * outer)
    return reach.where(~limit.isnan(), (outer**2 - radius**2).sqrt())


def log_count(form: Form) -> Tensor:
    """ln of the tracers inside the window, [points, rows, 1]."""
    inner, outer = form.columns["inner"][:, None], form.columns["outer"][:, None]
    t, weight = gauss_rule(RADII, inner)
    r, width = inner * (outer / inner) ** t, (outer / inner).log() * weight
    if form.columns["depth"].isnan().all():
        parts = moments(form, r)[0] + (4 * math.pi * r**3 * width).log()
    else:
        parts = projected(form, r)[0] + (2 * math.pi * r**2 * width).log()
    return parts.logsumexp(-1, keepdim=True)


def round_orbits(form: Form, energy: Tensor, momentum: Tensor) -> Tensor:
    """ln of the mean of f over the time that orbits in the best halo spend nearest the window."""
    best, momentum2 = form.halo[:1, :, 0, 0], momentum**2
    inner, outer = form.columns["inner"][:, None], form.columns["outer"][:, None]
    # The radius of a circular orbit with this energy lies on every orbit that has it.
    low, high = (end.log().expand_as(energy) for end in (1e-3 * inner, 1e3 * outer))
    for _ in range(30):
        r = ((low + high) / 2).exp()
        below = (best.potential(r) + best.circular_velocity(r) ** 2 / 2)[0] < energy
        low, high = r.log().where(below, low), high.where(below, r.log())
    exists = 2 * r**2 * (energy - best.potential(r)[0]) >= momentum2 * (1 - 1e-9)
    ends = apsides(best, torch.zeros_like(energy, dtype=torch.long), energy, momentum2, r)
    low, high = (end.clamp(*ends).where(exists, inner)[..., None] for end in (inner, outer))
    phase = math.pi * (torch.arange(RADII).to(r) + 0.5) / RADII
    r = ((high + low + (low - high) * phase.cos()) / 2).flatten(1)
    energy, momentum2 = (x.repeat_interleave(RADII, -1) for x in (energy, momentum2))
    across2 = momentum2 / r**2
    along2 = (2 * (energy - best.potential(r)[0]) - across2).clamp(min=1e-12)
    nodes = (x[None, ..., None, None] for x in (r, along2 + across2, momentum2))
    log_f = form.log_f(*nodes)[..., 0, 0].unflatten(-1, (-1, RADII))
    time = (phase.sin().log() - along2.log().unflatten(-1, (-1, RADII)) / 2).log_softmax(-1)
    return (log_f + time).logsumexp(-1).where(exists, torch.nan)


class Sampler:
    """Draws between two radii from the DF of one row, which is taken as even within small cells."""

    def __init__(self, form: Form, low: float, high: float) -> None:
        self._form, self._low, self._span = form, low, math.log(high / low)
        middles = [(torch.arange(size).double() + 0.5) / size for size in _CELLS]
        r = self._radius(middles[0]).view(1, 1, -1, 1, 1)
        log_p = _on_nodes(form, r, middles[1][:, None], middles[2])[0] + 3 * r.log()
        self._below = log_p.flatten().softmax(0).cumsum(0)

    def __call__(self, size: int, generator: torch.Generator) -> tuple[Tensor, Tensor, Tensor]:
        """r, v_r and v_t."""
        lot, sign, *within = torch.rand(5, size, generator=generator, dtype=torch.float64)
        cells = torch.unravel_index(torch.searchsorted(self._below[:-1], lot), _CELLS)
        place, t, u = ((k + x) / n for k, x, n in zip(cells, within, _CELLS, strict=True))
        r, angle = self._radius(place), _angle(u)
        speed = self._form.speeds(t, r)[0].flatten()
        return r, speed * angle.cos() * torch.where(sign < 0.5, -1, 1), speed * angle.sin()

    def _radius(self, place: Tensor) -> Tensor:
        return self._low * (self._span * place).exp()


def _moments(form: Form, r: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    (t, weight), (u, share) = gauss_rule(SPEEDS, r), gauss_rule(DIRECTIONS, r)
    log_p, speed = _on_nodes(form, r[None, ..., None, None], t[:, None], u)
    top = log_p.amax((-2, -1), keepdim=True)
    by_speed = (log_p - top).exp() @ (share * torch.stack([u**0, _angle(u).sin() ** 2])).T
    total = by_speed[..., 0] @ weight
    whole, across = ((by_speed * speed**2).mT @ weight / total[..., None]).unbind(-1)
    return total.log() + top[..., 0, 0], (whole - across).log(), (across / 2).log()


def _on_nodes(form: Form, r: Tensor, t: Tensor, u: Tensor) -> tuple[Tensor, Tensor]:
    """ln of the density per unit of t and u, which run from 0 to 1 in speed and direction."""
    (speed, slope), sine = form.speeds(t, r), _angle(u).sin()
    log_f = form.log_f(r, speed**2, (r * speed * sine) ** 2)
    return log_f + ((6 * math.pi**2 * speed**2 * slope).log() + (u**2 * sine).log()), speed


def _angle(u: Tensor) -> Tensor:
    """From the radial direction, where an anisotropic f is steep and nodes must crowd."""
    return math.pi / 2 * u**3
