"""What a template knows about itself, besides f."""

import math
from collections.abc import Mapping
from dataclasses import asdict, dataclass, field
from typing import Any

import torch
from torch import Tensor

from torchhalo.errors import InputError
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.cylinder import Cylinder
from torchhalo.templates.departures import DeparturePrior
from torchhalo.templates.mstar import MstarResponse


@dataclass(frozen=True)
class MassConcentration:
    """A mass-concentration relation: lg c is normal about `lg_c + slope * lg(M200 / 1e12 Msun)`.

    Called with a halo, it is a log prior. The defaults are those of Li et al. (2019).

    Args:
        lg_c: the mean at 1e12 Msun.
        slope: its change for each dex in mass.
        scatter: the standard deviation, in dex.

    Example:
        >>> round(MassConcentration().mean(13.0), 3)
        0.863
    """

    lg_c: float = 0.94
    slope: float = -0.077
    scatter: float = 0.11

    def __post_init__(self) -> None:
        if not self.scatter > 0:
            raise InputError(f"the scatter of lg c must be positive, not {self.scatter:g}.")

    def __repr__(self) -> str:
        values = ", ".join(f"{name}={value:.4g}" for name, value in asdict(self).items())
        return f"MassConcentration({values})"

    def mean(self, lg_m200: Tensor) -> Tensor:
        """The mean lg c.

        Args:
            lg_m200: lg of M200 in Msun, of any shape.
        """
        return self.lg_c + self.slope * (lg_m200 - 12)

    def __call__(self, halo: Halo) -> Tensor:
        return -0.5 * ((halo.lg_c - self.mean(halo.lg_m200)) / self.scatter) ** 2


@dataclass(frozen=True)
class Scaling:
    """How a template's units of length and speed follow a halo. The default is r_s and v_s.

    In simulations, satellites follow their host's concentration only in part. The units are those
    of a halo whose lg c departs from the pivot by only a share of the true amount.

    Args:
        log_length: ln of a factor on the unit of length.
        log_speed: the same for speed.
        response: that share.
        pivot: the lg c at which the response makes no difference.

    Example:
        >>> halo = Halo(torch.tensor(12.0), torch.tensor(1.0))
        >>> [round(float(x)) for x in Scaling().units(halo)]
        [21, 374]
    """

    log_length: float = 0.0
    log_speed: float = 0.0
    response: float = 1.0
    pivot: float = 0.9

    def log_units(self, halo: Halo) -> tuple[Tensor, Tensor]:
        """ln of the two units, in kpc and km/s."""
        lg_c = (halo.lg_c - self.pivot) * self.response + self.pivot
        log_r_s, log_v_s = nfw.log_scales(halo.lg_m200, lg_c, halo.cosmology)
        return log_r_s + self.log_length, log_v_s + self.log_speed

    def units(self, halo: Halo) -> tuple[Tensor, Tensor]:
        """The units of length and speed, in kpc and km/s, with the shape of the halo's mass."""
        log_length, log_speed = self.log_units(halo)
        return log_length.exp(), log_speed.exp()


@dataclass(frozen=True)
class Scatter:
    """The halo-to-halo scatter that cross-validation found beyond the statistical errors.

    Args:
        lg_m200: that of lg M200, in dex.
        lg_c: that of lg c, in dex.

    Example:
        >>> import torchhalo as th
        >>> round(th.load_template("elvis").info.scatter.lg_m200, 3)
        0.035
    """

    lg_m200: float
    lg_c: float


@dataclass(frozen=True, kw_only=True)
class TemplateInfo:
    """A template's origin and the range in which it can be trusted.

    Args:
        name: what reports call it.
        credit: whom its users should cite.
        provenance: how it was made, in plain JSON values.
        n_hosts: how many hosts it was trained on.
        n_tracers: how many satellites.
        lg_m200_range: the least and the greatest lg(M200 / Msun) of the hosts.
        lg_m200_tested: a greater lg M200, up to which real clusters have confirmed its scaling.
        radius_range: the radii of the satellites, in the template's unit of length.
        depth: how far the median host was followed, in units of R200.
        concentration: the default prior on c.
        scaling: how its units follow a halo.
        mstar_response: how they follow a tracer's stellar mass, if they do.
        departures: how its hosts depart from it, which is the prior of a default fit.
        mstar_departures: the same for a table with stellar masses, if it can use them.
        projected_departures: the same for projected tables; by default the package's own.
        scatter: what a rigid fit's total errors add in space, for a table without stellar masses.
        mstar_scatter: with them, two pairs of a mean lg(mstar / M200) and the scatter of lg M.
        projected_scatter: what total errors add in projection.
        cylinder: the interlopers about its hosts.
        shifts: the mean error in lg M when it weighs another simulation's halos, by its name.

    Example:
        >>> import torchhalo as th
        >>> th.load_template("elvis").info.n_hosts
        47
    """

    name: str = "custom"
    credit: str = ""
    provenance: Mapping[str, Any] = field(default_factory=dict)
    n_hosts: int
    n_tracers: int
    lg_m200_range: tuple[float, float]
    lg_m200_tested: float | None = None
    radius_range: tuple[float, float]
    depth: float
    concentration: MassConcentration = field(default_factory=MassConcentration)
    scaling: Scaling = field(default_factory=Scaling)
    mstar_response: MstarResponse | None = None
    departures: DeparturePrior = field(default_factory=DeparturePrior)
    mstar_departures: DeparturePrior | None = None
    projected_departures: DeparturePrior | None = None
    scatter: Scatter | None = None
    mstar_scatter: tuple[tuple[float, float], ...] = ()
    projected_scatter: Scatter | None = None
    cylinder: Cylinder = field(default_factory=Cylinder)
    shifts: Mapping[str, float] = field(default_factory=dict)

    @property
    def typical_r200(self) -> float:
        """R200 of a host in the middle of the range, in the template's unit of length."""
        relation, scaling = self.concentration, self.scaling
        lg_c = relation.lg_c + relation.slope * (sum(self.lg_m200_range) / 2 - 12)
        lg_c = (lg_c - scaling.pivot) * scaling.response + scaling.pivot
        return 10**lg_c * math.exp(-scaling.log_length)

    def mass_scatter(self, lg_ratio: Tensor) -> Tensor:
        """The halo-to-halo scatter of lg M in space, in dex. It is larger for brighter tracers.

        Args:
            lg_ratio: the mean lg(mstar / M200) of each halo's tracers, or NaN; any shape.
        """
        plain = self.scatter.lg_m200 if self.scatter else 0.0
        if len(self.mstar_scatter) != 2:
            return torch.full_like(lg_ratio, plain)
        (faint, low), (bright, high) = self.mstar_scatter
        share = ((lg_ratio - faint) / (bright - faint)).clamp(0, 1)
        return (low + (high - low) * share).nan_to_num(plain)

    def to_json(self) -> dict[str, Any]:
        """Every field as plain JSON values."""
        return asdict(self)

    @classmethod
    def from_json(cls, stored: Mapping[str, Any]) -> "TemplateInfo":
        """The inverse of `to_json`. Fields that an older file lacks take their defaults."""
        values = dict(stored)
        values["concentration"] = MassConcentration(**values["concentration"])
        values["scaling"] = Scaling(**values.get("scaling", {}))
        values["cylinder"] = Cylinder(**values.get("cylinder", {}))
        if response := values.get("mstar_response"):
            values["mstar_response"] = MstarResponse(**{k: tuple(x) for k, x in response.items()})
        for key in ("departures", "mstar_departures", "projected_departures"):
            if values.get(key):
                values[key] = DeparturePrior.from_json(values[key])
        values["mstar_scatter"] = tuple(map(tuple, values.get("mstar_scatter", ())))
        for key in ("lg_m200_range", "radius_range"):
            values[key] = tuple(values[key])
        for key in ("scatter", "projected_scatter"):
            values[key] = values[key] and Scatter(**values[key])
        return cls(**values)
