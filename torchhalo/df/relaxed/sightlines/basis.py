"""The free DF of tracers that lack velocities: a broken power law in each orbit's size and in L.

Such data constrain f weakly, so its prior matters. Here that prior says the same in any potential:
energy enters only as s, ln of the radius that it lets a tracer reach. The density then falls
outwards as some power law, however far beyond the data, and few tracers are unbound.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import softplus

from torchhalo.df.relaxed.basis import Extent

_SHELLS, _INSIDE, _OUTSIDE = 20, 30.0, 100.0  # they run so far beyond the tracers' typical radii
_BLUR = (0.1, 0.4)  # of the energy at which each is reached, over the dispersion^2: in, and far out
# Unbound orbits fall off as a Gaussian with this share of the dispersion^2. Were it 1, tracers that
# stream through a halo of no mass would explain any projected table.
_UNBOUND = 0.25
_REACH = 0.7  # by which s typically exceeds ln r
_SLOPE = -3.5  # the prior's mean of d ln f / ds
_BREAKS = (-2.0, -1.0, 0.0, 1.0, 2.0, 3.0)  # in standard deviations of ln r
_BENDS = (2.0, 16.0)  # in L^2 over its typical value
# The prior's widths. Rows: 1, ln L^2, and the two bends. Columns: 1, s, and the breaks.
WIDTHS = [
    [0.0, 2.0, 1.5, 1.5, 1.5, 1.5, 1.5, 1.5],
    [0.5, 0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [1.5, 0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
    [3.0, 0.1, 0.0, 0.0, 0.0, 0.0, 0.0, 0.0],
]
# A projected table also holds what lies beyond its window's radius, in front and behind. That need
# be in no steady state: it may be falling in, or a list of members may leave it out. Its density
# therefore has a free factor, whose logarithm has this width.
BEYOND_WIDTH = 2.0


@dataclass(frozen=True)
class OrbitSizes:
    """As `OrbitScales`. Each broadcasts with nodes, and the first two then have the shells."""

    levels: Tensor  # the potential at each shell
    blur: Tensor
    first: Tensor  # s of the most bound orbits, from that of typical ones
    step: Tensor
    spread: Tensor
    dispersion2: Tensor
    momentum2: Tensor
    softening: Tensor

    @staticmethod
    def landmarks(extent: Extent) -> Tensor:
        """The radii [..., shells + 1] at which the potential is needed."""
        start, stop = extent.near[..., None] / _INSIDE, extent.far[..., None] * _OUTSIDE
        return start * (stop / start) ** torch.linspace(0, 1, _SHELLS + 1).to(start)

    @classmethod
    def of(cls, extent: Extent, potential: Tensor) -> "OrbitSizes":
        log_r, dispersion2 = cls.landmarks(extent).log(), extent.dispersion2
        outward = (log_r[..., 1:] - extent.far.log()[..., None] - 1).sigmoid()
        least = dispersion2[..., None] * (_BLUR[0] + (_BLUR[1] - _BLUR[0]) * outward)
        levels = (potential[..., 1:] + potential[..., :-1]) / 2
        blur = (least**2 + (potential.diff() / 2) ** 2).sqrt()
        typical = extent.near * extent.far
        scales = (
            log_r[..., 0] - typical.log() / 2 - _REACH,
            log_r[..., 1] - log_r[..., 0],
            ((extent.far / extent.near).log().square() / 4 + 0.3**2).sqrt(),
            dispersion2,
            dispersion2 * typical,
            extent.softening,
        )
        shells = (x[..., None, None, :] for x in (levels, blur))
        return cls(*shells, *(x[..., None, None] for x in scales))

    def of_energy(self, energy: Tensor) -> tuple[Tensor, list[Tensor]]:
        """ln f with all coefficients zero, and the functions of E."""
        reached = ((energy[..., None] - self.levels) / self.blur).sigmoid().sum(-1)
        size, width = self.first + self.step * reached, 0.4 * self.spread
        unbound = softplus((energy - self.levels[..., -1]) / (_UNBOUND * self.dispersion2))
        breaks = [_ramp(size - k * self.spread, width, k) for k in _BREAKS]
        return _SLOPE * size - unbound, [torch.ones_like(size), size, *breaks]

    def of_momentum(self, momentum2: Tensor) -> list[Tensor]:
        """A coefficient of -beta on the first gives a constant anisotropy."""
        ratio = momentum2 / self.momentum2
        return [(ratio + self.softening).log(), *((ratio / bend).log1p() for bend in _BENDS)]


def beyond_window(r: Tensor, outer: Tensor) -> Tensor:
    return ((r / outer).log() / 0.03).sigmoid()


def _ramp(x: Tensor, width: Tensor, side: float) -> Tensor:
    """It changes the slope on the side away from the typical orbit."""
    return width * softplus((x if side >= 0 else -x) / width, threshold=40)
