"""Moments along the line of sight of a template times exp(-tilt E).

Any function of the energy E keeps f a steady state. This one makes the tracers more central and
slower, or the reverse, in the potential of the template's typical host. In a halo of another
concentration they keep their place in units of R200, and the Jeans equation gives their speeds. So
c is measured by the velocities alone.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.numerics.spline import Axis, Spline
from torchhalo.numerics.untraced import untraced
from torchhalo.physics.integrals import energy
from torchhalo.physics.nfw import circular_speed2
from torchhalo.templates.marginals import LogProb, speed_nodes

TILT, _UNTILTED = Axis(-12.0, 24.0, 19), 6
_LOG_RADIUS = Axis(math.log(3e-3), math.log(400), 56)
_LOG_C = Axis(math.log(0.5), math.log(200), 16)
_FARTHEST = 10.0  # in units of R200: the template says nothing of pressure from beyond
_MOST_SPLIT = 0.7  # beyond it the pair of Gaussians would have two sharp peaks


@dataclass(frozen=True)
class Moments:
    """In the template's units. p(v_los | R) is a pair of Gaussians with f's variance and kurtosis.

    Errors of any size are then convolved in exactly, and so is a window in velocity.
    """

    log_surface: Spline  # tracers per unit area, at (tilt, ln R)
    log_variance: Spline  # of v_los, likewise
    log_split: Spline  # at ln R: the share of that variance which lies between the two Gaussians
    log_members: float  # how many tracers lie inside R200, whatever the tilt
    log_pressure: Spline  # at (ln c, ln r): how pressure changes if R200 is c times r_s

    @staticmethod
    @untraced
    def of(log_prob: LogProb, r200: float, depth: float) -> "Moments":
        """For a cylinder that reaches `depth` times `r200` each way."""
        local = _local_moments(log_prob)
        tilt, radius = TILT.nodes()[:, None, None], _LOG_RADIUS.nodes().exp()[:, None]
        t, weight = gauss_rule(32, radius)

        inner = r200 * t**2
        shell = 8 * math.pi * inner**3 / t * weight
        members = (local[0](tilt, inner.log()).exp() * shell).sum(-1)
        untilted = members[_UNTILTED]

        end = (depth * r200 / radius).asinh()  # z = R sinh t, so r = dz/dt = R cosh t
        r = radius * (end * t).cosh()
        n, r2, t2, r4, r2t2, t4 = (x(tilt, r.log()).exp() * 2 * r * end * weight for x in local)
        across = (radius / r) ** 2
        along, surface = 1 - across, n.sum(-1)
        pressure = r2 * along + t2 * across / 2
        second = pressure.sum(-1) / surface
        fourth = (r4 * along**2 + 3 * r2t2 * along * across + 3 / 8 * t4 * across**2).sum(-1)
        kurtosis = (fourth / surface / second**2)[_UNTILTED]
        # A pair's kurtosis is 3 - 2 split^2. Where f's is over 3, it fades into one Gaussian.
        split = torch.nn.functional.softplus((3 - kurtosis.clamp(max=3.4)) / 2, beta=30).sqrt()
        return Moments(
            Spline.interpolating([TILT, _LOG_RADIUS], (surface * untilted / members).log()),
            Spline.interpolating([TILT, _LOG_RADIUS], second.log()),
            Spline.interpolating([_LOG_RADIUS], _level_ends(split.clamp(max=_MOST_SPLIT).log())),
            float(untilted.log()),
            _jeans_ratio(local, r200),
        )


def tilt_level(energy: Tensor) -> Tensor:
    """What the tilt multiplies: the energy, which levels off where orbits are unbound."""
    return energy / (1 + energy**4) ** 0.25


def _local_moments(log_prob: LogProb) -> list[Spline]:
    """ln of f times 1, v_r^2, v_t^2, v_r^4, v_r^2 v_t^2 and v_t^4, summed at (tilt, ln r)."""
    r = _LOG_RADIUS.nodes().exp()[:, None, None]
    (t, weight), (angle, across) = gauss_rule(48, r), gauss_rule(16, r)
    speed, jacobian = speed_nodes(t[:, None], r)
    v_r, v_t = speed * (angle * math.pi / 2).cos(), speed * (angle * math.pi / 2).sin()
    volume = 2 * math.pi**2 * speed * v_t * jacobian * weight[:, None] * across
    level = tilt_level(energy(r, speed**2))
    f = (log_prob(r, v_r, v_t) - TILT.nodes()[:, None, None, None] * level).exp() * volume
    factors = (1, v_r**2, v_t**2, v_r**4, (v_r * v_t) ** 2, v_t**4)
    sums = ((f * factor).sum((-2, -1)).clamp(min=1e-200).log() for factor in factors)
    return [Spline.interpolating([TILT, _LOG_RADIUS], values) for values in sums]


def _jeans_ratio(local: list[Spline], r200: float) -> Spline:
    """ln of the tracers' pressure over that in the typical host, at (ln c, ln r) and equal v_s."""
    log_r = _LOG_RADIUS.nodes()
    log_n, radial, tangential = (x(torch.zeros_like(log_r), log_r) for x in local[:3])
    twice_beta = 2 - (tangential - radial).exp()
    log_weight = log_n + (twice_beta.cumsum(0) - twice_beta / 2) * _LOG_RADIUS.step
    log_weight = log_weight - 8 * (log_r - math.log(_FARTHEST * r200)).clamp(min=0)

    def pressure(x: Tensor) -> Tensor:
        load = (log_weight - log_weight.max()).exp() * circular_speed2(x)
        return load.flip(-1).cumsum(-1).flip(-1) - load / 2

    ratio = pressure((log_r + _LOG_C.nodes()[:, None]).exp() / r200) / pressure(log_r.exp())
    return Spline.interpolating([_LOG_C, _LOG_RADIUS], ratio.log())


def _level_ends(values: Tensor) -> Tensor:
    """A spline goes on in a straight line, which must here be nearly level."""
    return torch.cat([values[4].expand(4), values[4:-4], values[-5].expand(4)])
