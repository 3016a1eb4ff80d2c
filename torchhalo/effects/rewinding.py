"""Move a term's nodes to where they would be with no LMC, in any trial halo.

Orbits are integrated once, on a grid of the few parameters that they depend on, and a polynomial is
fitted to their displacements. That is cheap. It also smooths over the ripples that come from each
orbit's phase, which would give the likelihood a false curvature and so too small an error.
"""

import functools
import math
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor
from torch.autograd.forward_ad import unpack_dual
from torch.utils.checkpoint import checkpoint

from torchhalo.numerics import jet
from torchhalo.numerics.surfaces import Axis, basis, grid_points, least_squares
from torchhalo.numerics.untraced import untraced
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.terms import Term
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.physics.lmc import curves
from torchhalo.physics.lmc.passage import Passage
from torchhalo.physics.lmc.shells import NEAREST, shell_shift
from torchhalo.physics.mass_model import MassModel

Host = Callable[[str], Tensor]

LG_MASS = "lg_m_lmc"
LG_M200, LG_C = Axis(11.5, 12.7, 9, 4), Axis(0.6, 1.5, 3, 3)
_SHEAR = 0.5  # lg M200 + this x (lg c - 1) sets the mass inside 70 kpc, and so most of an orbit
_POWER = 0.6  # displacements are nearly linear in this power of the LMC's mass
_CLOUD = Axis(0.0, 5e11**_POWER, 5, 3)
_DAMPING = 0.2  # for nearly circular orbits, whose energy hardly depends on r or v_r
# The change in L is uncertain by this share, so it cannot put an orbit on a DF's cusp at L = 0.
_BLUR = 0.2
_TINY = 1e-8  # keeps the derivatives of a length finite at zero
_ORBITS_AT_ONCE = 24_576
_MOST_KEPT = 100_000_000  # numbers
_ROW, _ENDS = "lmc_row", ("log_rmin", "log_rmax")


@dataclass(frozen=True)
class Rewinding(Effect):
    """What `LMC` puts before a likelihood's other effects, once it knows the mass model."""

    mass_model: MassModel
    mass: float | None  # None if it is fitted
    today: tuple[tuple[float, ...], ...]  # the LMC's position and velocity
    lookback: float
    # States and their displacements, the latest first. The DFs that a fit tries share them.
    _kept: list[tuple[Tensor, Tensor]] = field(default_factory=list, compare=False, repr=False)

    @property
    def halo_names(self) -> dict[str, str]:
        """The state's name for each of the halo's parameters."""
        names = ("lg_m200", "lg_c", *(own.name for own in self.mass_model.parameters))
        return {name: f"lmc_{name}" for name in names}

    def host_values(self, values: Values) -> Values:
        return {own: values[name] for name, own in self.halo_names.items()}

    def at_nodes(self, data: Values, host: Host) -> Values:
        if "vx" not in data:
            return self._with_shells(data, host)
        return self.along_orbits(data, host, self._displacements(states(data)))

    def prepared(self, term: Term) -> Term:
        """The term with its orbits integrated, and with this effect before its others."""
        if "vx" not in term.data:
            return replace(term, effects=(self, *term.effects))
        own = _Integrated(self, self._displacements(states(term.data)), uuid.uuid4())
        row = torch.arange(len(term), device=own.displacements.device)[:, None].to(term.data["vx"])
        return replace(term, data=term.data | {_ROW: row}, effects=(own, *term.effects))

    def _displacements(self, today: Tensor) -> Tensor:
        if today.requires_grad or _in_transform() or unpack_dual(today).tangent is not None:
            return self._integrate(today)
        for seen, found in self._kept:
            if (seen.dtype, seen.device) == (today.dtype, today.device) and seen.equal(today):
                return found
        found = untraced(self._integrate)(today)
        self._kept.insert(0, (today, found))
        while sum(x.numel() for _, x in self._kept) > _MOST_KEPT:
            self._kept.pop()
        return found

    def _integrate(self, today: Tensor) -> Tensor:
        """What undoing the passage does, as coefficients [rows, terms, 12, nodes].

        They are the changes in the unit vector (3), the velocity (3), ln r, v_r, L and the energy,
        and then the squared circular speed at today's radius, with its slope in ln r.
        """
        passage, flat = self._grid[1].to(today.device), today.flatten(1).double()
        index = torch.arange(passage.size, device=today.device)[:, None]
        fitted = least_squares(self._axes, flat)

        def change(part: Tensor) -> Tensor:
            start = part[:, None].expand(-1, passage.size, -1)
            x, v = start.chunk(2)
            at, moving = passage.undone(x, v, index)
            gain = (_square(moving) - _square(v)) / 2 + passage.work(x, at, index)
            inside, here, outside = (
                passage.circular2(x * math.exp(k / 8), index) for k in (-1, 0, 1)
            )
            rest = torch.stack([gain, here, 4 * (outside - inside)])
            found = torch.cat([_coordinates(at, moving) - _coordinates(x, v), rest])
            return (fitted @ found).to(today.dtype)

        # Autograd repeats the integration, in place of keeping every step of every orbit.
        lean = flat.requires_grad and not _in_transform()
        parts = [
            checkpoint(change, part, use_reentrant=False) if lean else change(part)
            for part in flat.split(max(1, _ORBITS_AT_ONCE // passage.size), 1)
        ]
        return torch.cat(parts, -1).unflatten(-1, today.shape[1:]).permute(2, 1, 0, 3).contiguous()

    def along_orbits(self, data: Values, host: Host, displacements: Tensor) -> Values:
        """The map keeps phase-space volume, so the nodes keep their weights."""
        change = jet.linear(
            lambda terms: torch.einsum("...rk,rkcn->...rcn", terms, displacements),
            self._basis(host),
        )
        today = _coordinates(*states(data).chunk(2))
        *vectors, log_r, v_r, momentum = (change[..., k, :] + x for k, x in enumerate(today))
        gain, circular2, slope = (change[..., k, :] for k in range(len(today), len(today) + 3))
        # From one trial halo to the next, a tracer slides along its orbit, and the polynomials cut
        # across that curve. So the vectors give only directions, and r and v_r are brought back,
        # by the shortest Newton steps, to the orbit that has the fitted L and energy.
        energy = gain + _square(today[3:6]) / 2
        momentum2 = momentum**2 + (change[..., 8, :] * _BLUR) ** 2 + _TINY
        for _ in range(2):
            rise, v_t2 = log_r - today[6], momentum2 * (log_r * -2.0).exp()
            lacking = energy - (circular2 + slope * rise * 0.5) * rise - (v_r**2 + v_t2) * 0.5
            pull = circular2 + slope * rise - v_t2
            step = lacking / (pull**2 + circular2 * (v_r**2 + circular2 * _DAMPING))
            log_r, v_r = log_r + step * pull, v_r + step * circular2 * v_r
        r, outward = log_r.exp(), _unit(vectors[:3])
        along = _dot(vectors[3:], outward)
        across = _unit([v - along * n for v, n in zip(vectors[3:], outward, strict=True)])
        v_t, moved = momentum2.sqrt() / r, {"r": r, "log_r_seen": today[6]}
        for axis, n, t in zip("xyz", outward, across, strict=True):
            moved |= {f"n{axis}": n, f"v{axis}": v_r * n + v_t * t}
        return moved

    def _with_shells(self, data: Values, host: Host) -> Values:
        """Nodes without directions, as a normaliser's are, follow the shell that they lie in."""
        terms = self._basis(host)

        def at(curve: Callable[..., Tensor], log_r: Tensor) -> Tensor:
            r = log_r.exp().clamp(NEAREST, curves.FARTHEST)
            by_term = curve(self._shifts.to(log_r).unbind(), r[..., None])
            lines = "rnk->...rn" if log_r.ndim == 2 else "rmnk->...rmn"
            return jet.linear(lambda part: torch.einsum(f"...rk,{lines}", part, by_term), terms)

        if "log_rmax" in data:
            return {end: at(curves.evaluate, data[end]) + data[end] for end in _ENDS}
        log_r = data["log_r"] if "log_r" in data else data["r"].log()
        shift = at(curves.evaluate, log_r)
        log_volume = shift * 3.0 + at(curves.log_slope, log_r).log1p()
        changed = {"log_r_seen": log_r, "log_weight": log_volume + data.get("log_weight", 0.0)}
        changed |= {"log_r": shift + log_r} if "log_r" in data else {}
        for name, power in (("r", 1.0), ("momentum2", 2.0)):
            changed |= {name: (shift * power).exp() * data[name]} if name in data else {}
        return changed

    def passage(self, halo: Halo, mass: Tensor, refined: int = 1) -> Passage:
        return Passage.of(halo, mass, mass.new_tensor(self.today), self.lookback, refined)

    @property
    def _axes(self) -> list[Axis]:
        shapes = [
            Axis(max(p.lower, p.start - 2 * p.scale), min(p.upper, p.start + 2 * p.scale), 3, 3)
            for p in self.mass_model.parameters
        ]
        return [LG_M200, LG_C, *shapes, *[_CLOUD] * (self.mass is None)]

    def _basis(self, host: Host) -> Tensor:
        point = [host(name) for name in self.halo_names.values()]
        point[0] = point[0] + (point[1] - 1.0) * _SHEAR
        if self.mass is None:
            point.append((host(LG_MASS) * (_POWER * nfw.LN10)).exp())
        return basis(self._axes, point)

    @functools.cached_property
    @untraced
    def _grid(self) -> tuple[Halo, Passage]:
        point = list(torch.tensor(grid_points(self._axes), dtype=torch.float64).split(1, -1))
        point[0] = point[0] - (point[1] - 1.0) * _SHEAR
        halo = self.mass_model.halo(**dict(zip(self.halo_names, point, strict=False)))
        mass = point[-1] ** (1 / _POWER) if self.mass is None else 0 * point[0] + self.mass
        return halo, self.passage(halo, mass)

    @functools.cached_property
    @untraced
    def _shifts(self) -> Tensor:
        on_grid = shell_shift(*self._grid)
        return on_grid @ least_squares(self._axes, on_grid).T


@dataclass(frozen=True, eq=False)
class _Integrated(Effect):
    """`Rewinding` for the rows of one term, or any selection of them."""

    rewinding: Rewinding
    displacements: Tensor = field(repr=False)
    token: uuid.UUID  # compiled kernels hold the displacements, and are told apart by repr

    def at_nodes(self, data: Values, host: Host) -> Values:
        rows = data[_ROW][:, 0].long()
        return self.rewinding.along_orbits(data, host, self.displacements.to(rows.device)[rows])


def beyond_grid(halo: Halo) -> Tensor:
    place = halo.lg_m200 + (halo.lg_c - 1.0) * _SHEAR
    return (place < LG_M200.first) | (place > LG_M200.last)


def states(data: Values) -> Tensor:
    """[6, rows, nodes]: positions and velocities."""
    position = [data["r"] * data[name] for name in ("nx", "ny", "nz")]
    return torch.stack(torch.broadcast_tensors(*position, data["vx"], data["vy"], data["vz"]))


def _coordinates(x: Tensor, v: Tensor) -> Tensor:
    """[9, ...]: the outward unit vector, the velocity, ln r, v_r and L."""
    r, momentum = _square(x).sqrt(), (_square(torch.linalg.cross(x, v, dim=0)) + _TINY).sqrt()
    return torch.cat([x / r, v, torch.stack([r.log(), (x * v).sum(0) / r, momentum])])


def _dot(a: Sequence[Tensor], b: Sequence[Tensor]) -> Tensor:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _unit(vector: Sequence[Tensor]) -> list[Tensor]:
    inverse = (_dot(vector, vector) + _TINY) ** -0.5
    return [x * inverse for x in vector]


def _square(vectors: Tensor) -> Tensor:
    return vectors.square().sum(0)


def _in_transform() -> bool:
    return torch._C._are_functorch_transforms_active()
