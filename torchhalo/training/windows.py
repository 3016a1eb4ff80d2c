"""The integral of f over each host's window, as one fixed quadrature that all hosts share."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.numerics.spline import Axis
from torchhalo.physics.integrals import energy
from torchhalo.templates.marginals import direction_nodes, speed_nodes

_SMALLEST_RADIUS = 3e-3
_RADIAL_STEP = 0.05


@dataclass(frozen=True)
class WindowQuadrature:
    """Host h holds `(shell_weight @ (volume * f(energy, momentum2)).sum((1, 2)))[h]` tracers."""

    energy: Tensor  # [radii, speeds, 1]
    momentum2: Tensor  # [radii, speeds, directions]
    volume: Tensor  # [radii, speeds, directions]: phase-space volume per unit ln r
    shell_weight: Tensor  # [hosts, radii]

    @classmethod
    def over(
        cls, r_inner: Tensor, r_outer: Tensor, speeds: int = 96, directions: int = 12
    ) -> "WindowQuadrature":
        inner, outer = r_inner.clamp(min=_SMALLEST_RADIUS).log(), r_outer.log()
        start, stop = float(inner.min()), float(outer.max())
        axis = Axis(start, stop, math.ceil((stop - start) / _RADIAL_STEP) + 1)
        log_r = axis.nodes().to(r_outer)
        r = log_r.exp()[:, None, None]
        t, weight = gauss_rule(speeds, r)
        speed, jacobian = speed_nodes(t[:, None], r)
        _, sin, solid_angle = direction_nodes(directions, r)
        volume = (4 * math.pi) ** 2 * r**3 * speed**2 * jacobian * weight[:, None] * solid_angle
        below = [_hat_integral((edge[:, None] - log_r) / axis.step) for edge in (inner, outer)]
        shell_weight = axis.step * (below[1] - below[0])
        return cls(energy(r, speed**2), (r * speed * sin) ** 2, volume, shell_weight)

    def log_counts(self, log_f: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """ln of the number of tracers in each host's window."""
        at_nodes = self.volume * log_f(self.energy.expand_as(self.volume), self.momentum2).exp()
        return (self.shell_weight @ at_nodes.sum((1, 2))).log()


def _hat_integral(t: Tensor) -> Tensor:
    """The integral of max(0, 1 - |t|) up to t: linear interpolation keeps all weights positive."""
    t = t.clamp(-1, 1)
    return torch.where(t < 0, (1 + t) ** 2 / 2, 1 - (1 - t) ** 2 / 2)
