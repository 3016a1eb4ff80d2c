"""The functions by which ln f may change, and the prior on their coefficients.

They are products of a polynomial in E and a function of L. Both coordinates follow the tracers, and
not the halo's scales, so no template enters them. An unknown completeness adds polynomials in ln r.
"""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.numerics.legendre import legendre
from torchhalo.numerics.segments import segment_range, segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.core import gaussian_velocities

_ENERGY_DEGREE, _RADIUS_DEGREE = 6, 4
_FIELD = 0.005  # of the Gaussian's peak, so that it holds velocities to about 3.3 dispersions
_ENERGY_REACH = 5.0  # the energy's coordinate levels off this many spreads from its mean
# ln L^2 levels off below this share of its typical value. Errors raise that share, up to the second
# number: they hide such orbits, and no nodes could integrate over the spike at L = 0.
_RADIAL_ORBITS, _MOST_BLUR = 1e-4, 0.06
# The prior's width for each function of L (rows) and each degree in E (columns). They are two or
# three times the widths of greatest evidence (experiments/relaxed_prior.py), since a narrower prior
# pulls the mass towards that of an isothermal DF.
_WIDTHS = [
    [0.0, 10.0, 15.0, 1.0, 0.55, 0.4, 0.24],
    [2.0, 1.0, 0.75, 0.15, 0.09, 0.06, 0.06],
    [0.7, 1.75, 0.6, 0.12, 0.09, 0.06, 0.06],
]
_COMPLETENESS_WIDTHS = (3.0, 1.0, 0.5, 0.3)


@dataclass(frozen=True)
class Extent:
    """Where each halo's tracers are, and how fast they move. Each is [halos]."""

    inner: Tensor  # the window, narrowed where it runs far past the tracers
    outer: Tensor
    near: Tensor  # one standard deviation of ln r on each side of its mean
    far: Tensor
    dispersion2: Tensor
    softening: Tensor  # of ln L^2

    @classmethod
    def of(cls, selected: Selected) -> "Extent":
        halo, size = selected.tracers.halo, len(selected.count)
        log_r = selected.observed.radius.clamp(min=1e-6).log()
        nearest, farthest = (end.exp() for end in segment_range(log_r, halo, size))
        inner = segment_range(selected.limit("rmin"), halo, size)[0].maximum(0.2 * nearest)
        outer = segment_range(selected.limit("rmax"), halo, size)[1].minimum(5 * farthest)
        count = selected.count.clamp(min=1)
        mean = segment_sum(log_r, halo, size) / count
        spread = (segment_sum((log_r - mean[halo]) ** 2, halo, size) / count + 1e-4).sqrt()
        dispersion2, variance = selected.dispersion**2, selected.observed.variance
        if selected.core is not None:
            dispersion2 = _members_variance(selected)
        noise = 0 * mean if variance is None else segment_sum(variance, halo, size) / count
        softening = _RADIAL_ORBITS + _MOST_BLUR * (2 * noise / (_MOST_BLUR * dispersion2)).tanh()
        ends = (inner, outer, (mean - spread).exp(), (mean + spread).exp(), dispersion2, softening)
        # A halo with no tracers takes any finite values, so that it spoils no gradient.
        return cls(*(x.where(selected.count > 0, k + 1.0).double() for k, x in enumerate(ends)))

    def map(self, pick: Callable[[Tensor], Tensor]) -> "Extent":
        return Extent(*map(pick, vars(self).values()))


def _members_variance(selected: Selected) -> Tensor:
    """[halos]: that of a Gaussian over a flat field, fitted to projected velocities of any size."""
    assert selected.core is not None
    halo, size, known = selected.tracers.halo, len(selected.count), selected.observed.components
    velocity, noise = gaussian_velocities(selected.tracers)
    centre, variance = selected.core.centre, selected.core.dispersion**2
    field = _FIELD * selected.options.outsiders
    for _ in range(8):
        offset2, spread = (velocity - centre[halo]) ** 2, variance[halo] + noise
        clump = (-0.5 * offset2 / spread).clamp(min=-50).exp()
        weight = known * clump / (clump + field) * (variance[halo] / spread) ** 2
        rows = weight * torch.stack([torch.ones_like(noise), velocity, offset2 - noise])
        count, first, second = segment_sum(rows, halo, size)
        centre = (first + centre) / (count + 1)
        variance = (second.clamp(min=0) + variance) / (count + 1)
    return variance


@dataclass(frozen=True)
class OrbitScales:
    """The tracers' typical E and L in a trial potential. Each broadcasts with nodes."""

    mean_energy: Tensor
    spread: Tensor
    dispersion2: Tensor
    momentum2: Tensor
    softening: Tensor

    @staticmethod
    def landmarks(extent: Extent) -> Tensor:
        """The radii [..., 2] at which the potential is needed."""
        return torch.stack([extent.near, extent.far], -1)

    @classmethod
    def of(cls, extent: Extent, potential: Tensor) -> "OrbitScales":
        """`potential` is that at the extent's landmarks."""
        (near, far), dispersion2 = potential.unbind(-1), extent.dispersion2
        spread = (((far - near) / 2) ** 2 + 1.5 * dispersion2**2).sqrt()
        mean, momentum2 = (
            (near + far) / 2 + 1.5 * dispersion2,
            dispersion2 * extent.near * extent.far,
        )
        scales = (mean, spread, dispersion2, momentum2, extent.softening)
        return cls(*(x[..., None, None] for x in scales))

    def of_energy(self, energy: Tensor) -> tuple[Tensor, list[Tensor]]:
        """ln f with all coefficients zero, which is isothermal, and the functions of E."""
        excess = energy - self.mean_energy
        z = excess / self.spread
        place = z * (z**2 + _ENERGY_REACH**2).rsqrt()
        return -excess / self.dispersion2, legendre(place, _ENERGY_DEGREE)

    def of_momentum(self, momentum2: Tensor) -> list[Tensor]:
        """ln L gives a constant anisotropy, and a step in L bends it. Both are near unit size."""
        ratio = momentum2 / self.momentum2
        return [0.5 * (ratio + self.softening).log(), 4 * ratio / (ratio + 4) - 1.2]


def of_radius(log_r: Tensor, inner: Tensor, outer: Tensor) -> list[Tensor]:
    place = (2 * log_r - (inner * outer).log()) / (outer / inner).log()
    # Errors carry nodes past the window, where a polynomial would run away.
    return legendre(place * (1 + (place / 1.3) ** 8) ** -0.125, _RADIUS_DEGREE)[1:]


def prior_widths(
    freedom: Freedom, unknown_completeness: bool, like: Tensor, own: list[list[float]] | None = None
) -> Tensor:
    """[functions of L, functions of energy and then of radius]; 0 where none is used."""
    widths = like.new_tensor(own or _WIDTHS) if freedom == Freedom.FREE else like.new_zeros(1, 0)
    if not unknown_completeness:
        return widths
    radial = like.new_zeros(len(widths), _RADIUS_DEGREE)
    radial[0] = like.new_tensor(_COMPLETENESS_WIDTHS)
    return torch.cat([widths, radial], 1)
