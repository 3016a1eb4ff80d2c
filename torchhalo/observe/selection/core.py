"""A first look at projected tracers: the clump about the host, and a window that suits it.

It works from the inside out, so whatever lies far from the host has no say.
"""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.gaussians import log_normal
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.selection.windows import NARROWED, Windows

DISPERSION_PER_V200 = 0.62
_NEAREST = 8  # galaxies that always count as inner ones
_START, _LEAST_CLIP, _CLIP = 400.0, 300.0, 6.0  # km/s, km/s and dispersions
_GATHERED = 2000.0  # km/s
_ROUNDS = 10
_FIELD = 0.02  # of the clump's peak, so that members reach about three dispersions
# The window reaches this many R200 and dispersions, and further where those are less certain.
_RADIAL_REACH, _VELOCITY_REACH = 1.25, 7.0
_SPARE = 14.0  # with no vmax, the window passes the fastest of n galaxies by this over n
_UNCUT = 0.7  # of the fastest that n Gaussian velocities would reach; any less shows a cut
_BLURRED = 1.3  # dispersions: a velocity with a larger error says little but of that error


@dataclass(frozen=True)
class Core:
    """A Gaussian over a flat field, fitted to the velocities inside its own R200. Each [halos]."""

    centre: Tensor
    dispersion: Tensor
    richness: Tensor  # the galaxies that the Gaussian holds
    measured: Tensor  # the same, with less weight for errors that hide the dispersion
    precise: Tensor  # the same, of those whose error is not far over the dispersion
    radius: Tensor  # R200, or that of the nearest galaxies if it is larger

    @classmethod
    def of(cls, tracers: Tracers, inside: Tensor, hubble_rate: Tensor | float) -> "Core":
        halo, radius = tracers.halo, tracers["r_proj"]
        velocity, noise = gaussian_velocities(tracers)
        usable = inside & ~tracers.get("v_los").isnan()

        def total(values: Tensor) -> Tensor:
            return segment_sum(values.to(radius), halo, tracers.n_halos)

        def each(values: Tensor) -> Tensor:
            return values.index_select(0, halo)

        count = total(usable).long()
        nearest = _ranked(radius, usable, tracers, count.clamp(max=_NEAREST) - 1)
        near = usable & (radius <= each(nearest))
        # The given redshift is trusted, unless hardly any inner galaxy is close to it.
        lost = total(near & (velocity**2 < (2 * _START) ** 2 + 4 * noise)) < total(near) / 4
        centre = torch.zeros_like(nearest)
        if lost.any():
            middle = _ranked(velocity, near, tracers, total(near).long() // 2)
            # In a deep cone the nearest galaxies are a field, which gathers nowhere else either.
            gathered = total(near & ((velocity - each(middle)) ** 2 < _GATHERED**2 + 4 * noise))
            centre = middle.where(lost & (gathered > total(near) / 2), 0)
        origin, variance = centre, torch.full_like(centre, _START**2)
        share = torch.full_like(centre, 0.15)  # of the field
        for _ in range(_ROUNDS):
            reach = (variance.sqrt() / (10 * DISPERSION_PER_V200 * hubble_rate)).maximum(nearest)
            offset, spread = velocity - each(centre), each(variance) + noise
            clip = _CLIP * spread.clamp(min=_LEAST_CLIP**2).sqrt()
            inner = usable & (radius <= each(reach)) & (offset.abs() < clip)
            clump = each(1 - share) * log_normal(offset, spread).clamp(min=-60).exp()
            member = inner * clump / (clump + each(share) / (2 * clip))
            signal = each(variance) / spread
            richness, measured = total(member), total(member * signal**2)
            share = (total(inner) - richness + 1) / (total(inner) + 8)
            centre = (total(member * signal * velocity) + 0.5 * origin) / (
                total(member * signal) + 0.5
            )
            excess = total(member * signal**2 * ((velocity - each(centre)) ** 2 - noise))
            # Half an imagined galaxy keeps a chance pair from shrinking the clump to nothing.
            variance = (excess.clamp(min=0) + _START**2 / 8) / (measured + 0.5)
        precise = total(member * signal**2 * (noise < _BLURRED**2 * each(variance)))
        return cls(centre, variance.sqrt(), richness, measured, precise, reach)

    def membership(self, tracers: Tracers) -> Tensor:
        """[rows]: a rough weight, which is slight for a row with no velocity."""
        velocity, noise = gaussian_velocities(tracers)
        offset, spread = velocity - self.centre[tracers.halo], self.dispersion[tracers.halo] ** 2
        clump = (-0.5 * offset**2 / (spread + noise)).exp() * ~tracers.get("v_los").isnan()
        return clump / (clump + _FIELD) + 1e-6

    def narrow(self, windows: Windows, tracers: Tracers) -> Windows:
        """Bring in the limits that let through rows far beyond the host, and only those."""
        halo, (velocity, noise) = tracers.halo, gaussian_velocities(tracers)
        count = segment_sum(windows.inside.to(noise), halo, tracers.n_halos).clamp(min=1)
        per_halo, per_row = dict(windows.per_halo), dict(windows.per_row)
        if "vmax" in windows.from_data and "vmax" in per_halo:
            fastest = per_halo["vmax"]
            uncut = fastest > _UNCUT * self.dispersion * (2 * count.log()).sqrt()
            tails = _VELOCITY_REACH * self.dispersion * uncut
            per_halo["vmax"] = (fastest * (1 + _SPARE / count)).maximum(tails)
        doubt = 1 + 2 / self.measured.clamp(min=0.01).sqrt()
        # The geometric mean of the variances, which one huge error hardly moves.
        spread = ((self.dispersion**2)[halo] + noise).log() * windows.inside
        spread = (0.5 * segment_sum(spread, halo, tracers.n_halos) / count).exp()
        limits = {
            "rmax": (tracers["r_proj"], _RADIAL_REACH * doubt * self.radius),
            "vmax": (velocity.abs(), self.centre.abs() + _VELOCITY_REACH * doubt * spread),
        }
        inside, from_data = windows.inside, windows.from_data
        for name, (values, limit) in limits.items():
            beyond = windows.inside & (values > limit[halo]) & (self.richness > 0)[halo]
            if not beyond.any():
                continue
            limit = limit.where(torch.bincount(halo[beyond], minlength=len(limit)) > 0, torch.inf)
            if name in per_row:
                per_row[name] = per_row[name].minimum(limit[halo])
            else:
                per_halo[name] = per_halo[name].minimum(limit)
            inside, from_data = inside & ~beyond, (*from_data, NARROWED)
            if limit.isfinite().all():
                from_data = tuple(other for other in from_data if other != name)
        return replace(
            windows, per_halo=per_halo, per_row=per_row, inside=inside, from_data=from_data
        )


def gaussian_velocities(tracers: Tracers) -> tuple[Tensor, Tensor]:
    """The mean and variance of each row's v_los, whose two errors may differ. Missing is 0."""
    velocity = tracers.get("v_los", 0)
    if not any(name.startswith("v_los_err") for name in tracers.columns):
        return velocity, torch.zeros_like(velocity)
    low, high = tracers.errors("v_los")
    shift = (2 / torch.pi) ** 0.5 * (high - low)
    return velocity + shift, (high - low) ** 2 - shift**2 + low * high


def _ranked(values: Tensor, chosen: Tensor, tracers: Tracers, rank: Tensor) -> Tensor:
    """Each halo's value with this rank among its chosen rows, from 0; 0 if it has none."""
    if not chosen.any():
        return values.new_zeros(tracers.n_halos)
    values, halo = values[chosen], tracers.halo[chosen]
    order = values.argsort()
    order = order[halo[order].argsort(stable=True)]
    count = torch.bincount(halo, minlength=tracers.n_halos)
    place = (count.cumsum(0) - count + rank).clamp(0, len(order) - 1)
    return values[order[place]].where(count > 0, 0)
