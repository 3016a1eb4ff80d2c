"""What each row says at face value, in the halo's frame: its radius, its speed, and its kind."""

from dataclasses import dataclass, replace
from enum import IntEnum

import torch
from torch import Tensor

from torchhalo.data.sun import KM_S_PER_MAS_YR_KPC, Sun
from torchhalo.data.tracers import Tracers
from torchhalo.numerics.guarded import ratio, root, sealed
from torchhalo.numerics.segments import segment_sum
from torchhalo.physics.cosmology import Cosmology

_WILD = 6.0  # times the geometric mean speed


class Kind(IntEnum):
    """What is known of a tracer: the values of `Fit.tracer_kind`, which result files store.

    Attributes:
        CUT: it is outside the window.
        FULL: its position and its whole velocity.
        V_R: its radius and radial velocity.
        V_T: its radius and tangential speed.
        V_TOT: its radius and speed.
        V_LOS: its position and line-of-sight velocity.
        PROPER_MOTION: its position and proper motion.
        POSITION: no velocity.

    Example:
        >>> int((fit.tracer_kind == th.Kind.FULL).sum())
        40
    """

    CUT = 0
    FULL = 1
    V_R = 2
    V_T = 3
    V_TOT = 4
    V_LOS = 5
    PROPER_MOTION = 6
    POSITION = 7


@dataclass(frozen=True)
class SkyMotion:
    """Heliocentric rows along each one's own axes (outward, east, north), as [rows, 3]."""

    axes: Tensor  # [rows, 3, 3], in Galactocentric coordinates
    sun_position: Tensor
    sun_velocity: Tensor
    velocity: Tensor  # relative to the Galaxy, in km/s; NaN where missing
    low: Tensor  # errors, in km/s
    high: Tensor
    correlation: Tensor  # [rows], between east and north

    @classmethod
    def of(cls, tracers: Tracers, sun: Sun, pm_floor: float) -> "SkyMotion":
        axes = sun.sky_axes(tracers["ra"], tracers["dec"])
        lever = KM_S_PER_MAS_YR_KPC * tracers["distance"]
        to_km_s = torch.stack([torch.ones_like(lever), lever, lever], -1)
        names = ("v_los", "pmra", "pmdec")
        measured = torch.stack([tracers.get(name) for name in names], -1)
        quoted = [torch.stack(side, -1) for side in zip(*map(tracers.errors, names), strict=True)]
        low, high = (
            root(side**2 + side.new_tensor([0, pm_floor, pm_floor]) ** 2) for side in quoted
        )
        # The floor is independent in each component, so it dilutes the correlation.
        kept = ratio(quoted[0] + quoted[1], low + high, 0)
        sun_velocity = axes @ lever.new_tensor(sun.velocity)
        velocity = measured.nan_to_num() * to_km_s + sun_velocity
        return cls(
            axes=axes,
            sun_position=axes @ sun.position(lever),
            sun_velocity=sun_velocity,
            velocity=velocity.masked_fill(measured.isnan(), torch.nan),
            low=low * to_km_s,
            high=high * to_km_s,
            correlation=tracers.get("pm_corr", 0) * kept[:, 1] * kept[:, 2],
        )

    def select(self, rows: Tensor | slice) -> "SkyMotion":
        return SkyMotion(*(x[rows] for x in vars(self).values()))


@dataclass(frozen=True)
class FaceValue:
    """One value for each row."""

    radius: Tensor
    kind: Tensor
    speed2: Tensor  # summed over the known components
    components: Tensor  # how many those are
    variance: Tensor | None = None  # of their errors, summed likewise
    sky: SkyMotion | None = None  # of heliocentric rows

    @classmethod
    def of(cls, tracers: Tracers, sun: Sun, pm_floor: float) -> "FaceValue":
        if tracers.frame == "heliocentric":
            return _heliocentric(tracers, SkyMotion.of(tracers, sun, pm_floor))
        if tracers.frame == "projected":
            low, high = tracers.errors("v_los")
            known = {Kind.V_LOS: (tracers.get("v_los") ** 2, 1)}
            return _first_known(tracers["r_proj"], known, ((low + high) / 2) ** 2)
        if tracers.frame == "cartesian":
            radius = root(squared_length(tracers, "x", "y", "z"))
            return _first_known(radius, {Kind.FULL: (squared_length(tracers, "vx", "vy", "vz"), 3)})
        radial, tangential = spherical_velocities(tracers)
        known = {Kind.FULL: (radial**2 + tangential**2, 3)}
        known |= {Kind.V_R: (radial**2, 1), Kind.V_T: (tangential**2, 2)}
        return _first_known(tracers["r"], known | {Kind.V_TOT: (tracers.get("v_tot") ** 2, 3)})

    def typical(self, halo: Tensor, count: Tensor, cosmology: Cosmology) -> tuple[Tensor, Tensor]:
        """Each halo's mean tracer radius, and their dispersion in one component of the velocity.

        They set where fits start and where velocities are integrated, so they need only be rough.
        """

        def total(values: Tensor) -> Tensor:
            return segment_sum(values, halo, len(count))

        radius = total(self.radius) / count
        # One imagined component at the usual speed for this size steadies halos with no velocities.
        guess = (12 * cosmology.hubble_rate * radius) ** 2
        if self.variance is None:
            return radius, ((total(self.speed2) + guess) / (total(self.components) + 1)).sqrt()
        dispersion2, noise = guess, self.variance / self.components.clamp(min=1)
        for _ in range(3):  # errors far above the dispersion say nothing of it
            weight = (1 + noise / dispersion2[halo]) ** -2
            signal = total(weight * (self.speed2 - self.variance)).clamp(min=0)
            dispersion2 = (signal + guess) / (total(weight * self.components) + 1)
        return radius, dispersion2.sqrt()

    def without_outliers(self, halo: Tensor, count: Tensor) -> "FaceValue":
        """With next to no weight for rows that are far faster than the others, for `typical`."""
        moving = self.components > 0
        each = self.speed2 / self.components.clamp(min=1)
        sums = torch.stack([(each + 1e-6).log() * moving, moving.to(each)])
        total, known = segment_sum(sums, halo, len(count))
        usual = (total / known.clamp(min=1)).exp().index_select(0, halo)
        weight = ((each / (_WILD**2 * usual)).clamp(max=1e4).square().square() + 1).reciprocal()
        variance = None if self.variance is None else self.variance * weight
        speed2, components = self.speed2 * weight, self.components * weight
        return replace(self, speed2=speed2, components=components, variance=variance)

    def select(self, rows: Tensor) -> "FaceValue":
        columns = {name: x[rows] for name, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, **columns, sky=self.sky and self.sky.select(rows))


def squared_length(tracers: Tracers, *components: str) -> Tensor:
    if components[0] not in tracers:
        return tracers.get(components[0])
    x, y, z = (sealed(tracers[name]) for name in components)
    return (x * x).addcmul(y, y).addcmul(z, z)


def spherical_velocities(tracers: Tracers) -> tuple[Tensor, Tensor]:
    """v_r and v_t. With v_tot, either gives the other, and f does not need the sign of v_r."""
    v_r, v_t = tracers.get("v_r"), tracers.get("v_t")
    if "v_tot" not in tracers:
        return v_r, v_t
    rest = [root(tracers.get("v_tot") ** 2 - known**2) for known in (v_t, v_r)]
    return torch.where(v_r.isnan(), rest[0], v_r), torch.where(v_t.isnan(), rest[1], v_t)


def _first_known(
    radius: Tensor, candidates: dict[Kind, tuple[Tensor, int]], variance: Tensor | None = None
) -> FaceValue:
    """Each row takes the first kind whose (squared speed, components) is not NaN."""
    kind = torch.full_like(radius, Kind.POSITION, dtype=torch.int8)
    speed2, components = torch.zeros_like(radius), torch.zeros_like(radius)
    for candidate, (squared, count) in candidates.items():
        fresh = (kind == Kind.POSITION) & ~squared.isnan()
        if fresh.all():
            speed2, components = squared, components + count
            return FaceValue(radius, kind.fill_(candidate), speed2, components, variance)
        kind, components = kind.masked_fill(fresh, candidate), components.masked_fill(fresh, count)
        speed2 = torch.where(fresh, squared, speed2)
    return FaceValue(radius, kind, speed2, components, variance)


def _heliocentric(tracers: Tracers, sky: SkyMotion) -> FaceValue:
    outward, east, north = sky.sun_position.unbind(-1)
    radius = ((outward + tracers["distance"]) ** 2 + east**2 + north**2).sqrt()
    squared = sky.velocity**2
    known = {Kind.FULL: (squared.sum(-1), 3), Kind.V_LOS: (squared[:, 0], 1)}
    known[Kind.PROPER_MOTION] = (squared[:, 1:].sum(-1), 2)
    variance = (((sky.low + sky.high) / 2) ** 2 * ~squared.isnan()).sum(-1)
    return replace(_first_known(radius, known, variance), sky=sky)
