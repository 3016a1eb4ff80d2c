"""Weighted points of phase space that stand for a tracer, or for all that a survey could see."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.numerics.normal_rule import NormalRule
from torchhalo.numerics.quadrature import gauss_rule, stretch
from torchhalo.observe import densities
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.observe.terms import Term, safe_log

_FASTEST = 12  # times the halo's dispersion: f is negligible there even for a trial mass 10 x high
_SPEEDS, _DIRECTIONS = 48, 24


@dataclass(frozen=True)
class Points:
    """Each is [rows, nodes], or [rows, 1] where the nodes share it."""

    r: Tensor
    v_r: Tensor
    v_t: Tensor
    log_weight: Tensor | None = None
    # [rows, nodes, 3]: the outward unit vector and the velocity, where an effect needs them.
    vectors: tuple[Tensor, Tensor] | None = None
    sampled: NormalRule | None = None

    def term(self) -> Term:
        data = {"r": self.r} | ({} if self.log_weight is None else {"log_weight": self.log_weight})
        if self.vectors is None:
            data |= {"speed2": self.v_r**2 + self.v_t**2, "momentum2": (self.r * self.v_t) ** 2}
            return Term(densities.phase_space, data, sampled=self.sampled)
        for prefix, vector in zip("nv", self.vectors, strict=True):
            data |= {prefix + axis: vector[..., k].contiguous() for k, axis in enumerate("xyz")}
        return Term(densities.vector_phase_space, data, sampled=self.sampled)


def complete(
    kind: Kind, r: Tensor, v_r: Tensor, v_t: Tensor, v_tot: Tensor, dispersion: Tensor
) -> Points:
    """Quadrature over whatever is missing from host-centred rows. All arguments are [rows, 1]."""
    if kind == Kind.FULL:
        return Points(r, v_r, v_t)
    if kind == Kind.POSITION:
        return over_velocities(r, dispersion, _SPEEDS, _DIRECTIONS)
    if kind == Kind.V_TOT:
        cos, sin, solid_angle = _directions(2 * _DIRECTIONS, r)
        return Points(r, v_tot * cos, v_tot * sin, safe_log(solid_angle * v_tot**2))
    t, weight = gauss_rule(_SPEEDS, r)
    speed, jacobian = stretch(t, dispersion, _FASTEST * dispersion)
    if kind == Kind.V_R:
        return Points(r, v_r, speed, (2 * math.pi * speed * jacobian * weight).log())
    return Points(r, torch.cat([-speed, speed], -1), v_t, (jacobian * weight).log().repeat(1, 2))


def over_velocities(r: Tensor, dispersion: Tensor, speeds: int, directions: int) -> Points:
    """Quadrature over all velocities at radii [rows, radii]. The nodes of a radius lie together."""
    t, weight = gauss_rule(speeds, r)
    cos, sin, solid_angle = _directions(directions, r)
    # Each ray gets speeds of its own, so that the errors from a sharp cut in speed average out.
    rays = torch.arange(r.shape[1] * directions, dtype=r.dtype, device=r.device)
    stagger = (1 + 0.3 * (rays * (math.sqrt(5) - 1) / 2).frac()).view(-1, directions, 1)
    scale = dispersion[..., None, None] * stagger
    speed, jacobian = stretch(t, scale, _FASTEST * scale)
    volume = speed**2 * jacobian * weight * solid_angle[:, None]
    parts = (r[..., None, None].expand_as(speed), speed * cos[:, None], speed * sin[:, None])
    radius, v_r, v_t = (part.flatten(1) for part in parts)
    return Points(radius, v_r, v_t, volume.log().flatten(1))


def with_orientations(points: Points) -> Points:
    """Turn each node its own way, and add its mirror image: an isotropic set of vectors."""
    assert points.log_weight is not None
    index = torch.arange(points.r.shape[1], dtype=points.r.dtype, device=points.r.device)
    height, azimuth, roll = ((index * math.sqrt(prime)).frac() for prime in (2, 3, 7))
    cos, azimuth, roll = 2 * height - 1, 2 * math.pi * azimuth, 2 * math.pi * roll[:, None]
    sin = (1 - cos**2).sqrt()
    outward = torch.stack([sin * azimuth.cos(), sin * azimuth.sin(), cos], -1)
    east = torch.stack([-azimuth.sin(), azimuth.cos(), 0 * cos], -1)
    across = roll.cos() * east + roll.sin() * torch.linalg.cross(outward, east)
    velocity = points.v_r[..., None] * outward + points.v_t[..., None] * across
    direction, velocity = (torch.cat([x, -x], 1) for x in (outward.expand_as(velocity), velocity))
    scalars = (points.r, points.v_r, points.v_t, points.log_weight - math.log(2))
    r, v_r, v_t, log_weight = (x.repeat(1, 2) for x in scalars)
    return Points(r, v_r, v_t, log_weight, (direction, velocity))


def _directions(nodes: int, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Inward and outward get a rule each, since selections often change where v_r = 0."""
    t, weight = gauss_rule(nodes // 2, like)
    angle = math.pi / 2 * torch.cat([t, 1 + t])
    return angle.cos(), angle.sin(), math.pi**2 * weight.repeat(2) * angle.sin()
