"""From f on a grid in radius, direction and speed to the density of what is observed.

The map is linear, and pure geometry. It first integrates over the velocity across the line of
sight, at each radius and for each angle between that line and the radius. For a projected table it
then integrates along the line of sight. All weights are positive, so the result has a logarithm.
"""

import functools
import math
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.devices import Constant
from torchhalo.numerics.quadrature import gauss_rule, stretch
from torchhalo.numerics.spline import Axis
from torchhalo.numerics.untraced import untraced
from torchhalo.observe import densities
from torchhalo.observe.terms import Term

TOP = 6.0  # the table's highest |v_los|, in units of the grid's speed
EVEN_BELOW = 1.2  # speeds are evenly spaced below this many units, and in the logarithm above
_SPEEDS, _DIRECTIONS = 33, 14  # of f
_VELOCITIES, _ANGLES, _RADII = 16, 9, 12  # of the table, which takes every other speed
_STEP = math.asinh(TOP / EVEN_BELOW) / (2 * _VELOCITIES - 2)
_CROWDING = 1.6  # of directions towards the radial one, where an anisotropic f is steep
_FINE, _WIDE = 96, 1.15  # the nodes that build the map, and the width of its Gaussian
_SHELLS, _FAR_SHELLS = 3, 9  # of f in projection: for each step of the table, and beyond its end
_FARTHEST = 20.0  # times the table's outer radius
_EDGE = 0.08  # in ln z: the width of a cut in depth


@dataclass(frozen=True)
class Grid:
    """One halo's. Radii are even in ln(r + core) from `inner` to `outer`. Each is a number."""

    inner: Tensor
    outer: Tensor
    core: Tensor
    speed: Tensor
    projected: bool
    radial: bool = False  # whether every line of sight passes through the centre

    def term(self) -> Term:
        """The nodes of f, as [radii, directions, speeds]."""
        r, like = self._shells()[:, None, None], self.speed
        speed, angle = self.speed * _speeds(like), _directions(like)
        angle = angle.maximum(angle[1] / 2)[:, None]  # ln f may diverge on radial orbits
        data = {"r": r, "speed2": (speed**2).expand(len(r), 1, -1)}
        data["momentum2"] = (r * speed * angle.sin()) ** 2
        host = torch.zeros(len(r), dtype=torch.long, device=r.device)
        return Term(densities.phase_space, data, {"host": host})

    def projector(self, depth: Tensor | None = None) -> "Projector":
        """In projection, tracers reach `depth` in kpc each way, or else have no limit."""
        across = _across().like(self.speed)
        across = self.speed**2 * (across[:, -_VELOCITIES:] if self.radial else across)
        return Projector(across, self._along(depth) if self.projected else None)

    def places(self, radius: Tensor, cosine: Tensor | None) -> Tensor:
        """Weights [..., places] that interpolate the table in radius and, in 3-D, in angle."""
        span = ((self.outer + self.core) / (self.inner + self.core)).log()
        weights = _weights(((radius + self.core) / (self.inner + self.core)).log() / span, _RADII)
        if cosine is None:
            return weights
        angles = _weights(cosine.abs(), _ANGLES, even=True)
        return (weights[..., None] * angles[..., None, :]).flatten(-2)

    def velocities(self, v_los: Tensor) -> tuple[Tensor, Tensor]:
        """The same in velocity, and ln of a factor that continues the table as a Gaussian."""
        size = (v_los / self.speed).abs()
        place = (size.clamp(max=TOP) / EVEN_BELOW).asinh() / math.asinh(TOP / EVEN_BELOW)
        return _weights(place, _VELOCITIES, even=True), (TOP**2 - size**2).clamp(max=0) / 2

    def _radii(self, size: int) -> Tensor:
        t = torch.linspace(0, 1, size, dtype=self.speed.dtype, device=self.speed.device)
        start = self.inner + self.core
        return start * ((self.outer + self.core) / start) ** t - self.core

    def _shells(self) -> Tensor:
        if not self.projected:
            return self._radii(_RADII)
        t = torch.arange(1, _FAR_SHELLS + 1).to(self.speed) / _FAR_SHELLS
        far = self.outer * _FARTHEST ** (t * (1 + t) / 2)
        return torch.cat([self._radii(_SHELLS * (_RADII - 1) + 1), far])

    def _along(self, depth: Tensor | None) -> Tensor:
        """[radii, shells x angles]. With z = R sinh t, both r and dz/dt are R cosh t."""
        radius, shells = self._radii(_RADII)[:, None], self._shells()
        t, weight = gauss_rule(96, radius)
        end = (shells[-1] / radius).acosh()
        r, cosine = radius * (end * t).cosh(), (end * t).tanh()
        length = 2 * r * end * weight
        if depth is not None:
            length = length * ((depth / (r * cosine)).log() / _EDGE).sigmoid()
        # What is taken as linear between shells is r^2 times the density, which varies least.
        radial = _hats(r.log(), shells.log()) * (shells / r[..., None]) ** 2
        angular = _hats(cosine, torch.linspace(0, 1, _ANGLES).to(r))
        return ((length[..., None] * radial).mT @ angular).flatten(1)


@dataclass(frozen=True)
class Projector:
    """Maps f [..., radii, directions x speeds] to the table [..., places, velocities]."""

    across: Tensor  # [directions x speeds, angles x velocities]
    along: Tensor | None

    def __call__(self, f: Tensor) -> Tensor:
        local = (f @ self.across).reshape(*f.shape[:-2], -1, _VELOCITIES)
        return local if self.along is None else self.along @ local

    def transposed(self, table: Tensor) -> Tensor:
        local = table if self.along is None else self.along.T @ table
        return local.reshape(-1, self.across.shape[1]) @ self.across.T


def _speeds(like: Tensor) -> Tensor:
    return EVEN_BELOW * (_STEP * torch.arange(_SPEEDS).to(like)).sinh()


def _directions(like: Tensor) -> Tensor:
    """Angles between the velocity and the radius. f is the same inwards and outwards."""
    return math.pi / 2 * (torch.arange(_DIRECTIONS).to(like) / (_DIRECTIONS - 1)) ** _CROWDING


@functools.cache
@untraced
def _across() -> Constant:
    """f is interpolated between its nodes, and summed finely over the plane of each v_los."""
    like = torch.zeros((), dtype=torch.float64)
    speeds, cosine = _speeds(like), torch.linspace(0, 1, _ANGLES).to(like)[:, None, None]
    t = (torch.arange(_FINE).to(like) + 0.5) / _FINE
    phi, arc = math.pi * t[::2] + math.pi / (2 * _FINE), 2 / _FINE
    kernel = like.new_zeros(_DIRECTIONS, _SPEEDS, _ANGLES, _VELOCITIES)
    for k, v_los in enumerate(speeds[: 2 * _VELOCITIES : 2]):
        across, width = stretch(t, 0.1, (speeds[-1] ** 2 - v_los**2).sqrt())
        speed = across.hypot(v_los)[:, None]
        radial = (cosine * v_los + (1 - cosine**2).sqrt() * across[:, None] * phi.cos()) / speed
        angular = arc * _hats(radial.abs().clamp(max=1).acos(), _directions(like)).sum(-2)
        # What is taken as linear between speeds is f over a Gaussian, which varies least.
        in_speed = _hats(speed[:, 0], speeds) * ((speeds**2 - speed**2) / (2 * _WIDE**2)).exp()
        area = 2 * math.pi * across * width / _FINE
        kernel[..., k] = torch.einsum("awd,wv,w->dva", angular, in_speed, area)
    return Constant(kernel.flatten(2).flatten(0, 1).numpy())


def _hats(x: Tensor, knots: Tensor) -> Tensor:
    """Weights [..., knots] of linear interpolation."""
    passed = ((x[..., None] - knots[:-1]) / knots.diff()).clamp(0, 1)
    ends = torch.ones_like(passed[..., :1])
    return -passed.diff(prepend=ends, append=0 * ends)


def _weights(x: Tensor, size: int, even: bool = False) -> Tensor:
    """Those [..., size] of the cubic spline through even knots from 0 to 1."""
    axis, table = _cubics(size, even)
    cell, offset = axis.locate(x)
    cubics, cell = table.like(x), cell.long()
    total = cubics[cell, 3]
    for power in (2, 1, 0):
        total = torch.addcmul(cubics[cell, power], total, offset[..., None])
    return total


@functools.cache
@untraced
def _cubics(size: int, even: bool) -> tuple[Axis, Constant]:
    """An even function is mirrored, so that it has no kink at zero."""
    axis, values = Axis(0.0, 1.0, size), torch.eye(size, dtype=torch.float64)
    if even:
        axis, values = Axis(-1.0, 1.0, 2 * size - 1), torch.cat([values[1:].flip(0), values])
    coefficients = torch.linalg.solve(axis.basis(axis.nodes()), values)
    return axis, Constant((axis.to_polynomials() @ coefficients).numpy())
