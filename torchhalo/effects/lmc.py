"""The Milky Way's tracers, which were in a steady state before the LMC fell in."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from numbers import Real
from typing import Any, Literal

import torch
from torch import Tensor

from torchhalo.data.sun import Sun
from torchhalo.data.tracers import Tracers
from torchhalo.effects.moving_centre import MovingCentre, require_directions
from torchhalo.effects.rewinding import LG_MASS, Rewinding, beyond_grid, states
from torchhalo.errors import InputError, warn
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.face_value import FaceValue, Kind
from torchhalo.observe.nodes.spatial import spatial_points
from torchhalo.observe.population import Options
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.windows import Flag
from torchhalo.physics.apsides import apsides
from torchhalo.physics.halo import Halo
from torchhalo.physics.lmc.encounters import landmarks, travelled_with
from torchhalo.physics.lmc.passage import Passage
from torchhalo.templates.base import Template
from torchhalo.units import strip_units

# ra, dec, distance, v_los, pmra, pmdec. The centre and the proper motion are Gaia's (Luri et al.
# 2021), the distance is from Pietrzynski et al. (2019), and v_los from van der Marel et al. (2002).
_OBSERVED = (81.28, -69.78, 49.59, 262.2, 1.858, 0.385)
_LIGHT, _HEAVIEST = 3e9, 1e12  # Msun; the first is that of its stars alone
# Members are sought over this many Gyr in a fixed Galaxy, so that every trial has the same tracers.
_MEMBERSHIP_GYR, _LG_M200, _LG_C = 1.0, 12.05, 1.1
_ITSELF = 3.0  # kpc from its centre
_SAME_VELOCITY = 80.0  # km/s; a mirrored axis changes the LMC's by 140 or more
_REFINED = 4  # how much shorter the steps are that find pericentres


@dataclass(frozen=True)
class LMC(Effect):
    """Undo the passage of the Large Magellanic Cloud (Correa Magnus & Vasiliev 2022).

    In each trial halo the LMC and the Galaxy are followed back, with dynamical friction, and the
    tracers with them. The DF is that from before the passage, and the selection is today's. The
    LMC and its own satellites are left out, and M200 is the Galaxy's alone.

    Args:
        mass: the LMC's whole mass in Msun, or "fit" to add the parameter `lg_m_lmc`.
        prior: for "fit", the median in Msun and the width in dex of a lognormal prior.
        lookback: how far back orbits are followed, in Gyr.
        today: its Galactocentric position in kpc and velocity in km/s, as two triples. By default
            they are the measured ones, in astropy's axes: the Sun is at x < 0 and moves to y > 0.

    Example:
        >>> [parameter.name for parameter in LMC("fit").parameters]
        ['lg_m_lmc']
    """

    mass: float | Literal["fit"] = 1.5e11
    prior: tuple[float, float] = (1.5e11, 0.3)
    lookback: float = 2.0
    today: Any = None
    _last: list[Rewinding] = field(default_factory=list, init=False, compare=False, repr=False)

    needs_vectors = True
    follows_orbits = True

    def __post_init__(self) -> None:
        strip_units(self, mass="Msun", lookback="Gyr")
        if self.mass != "fit" and not (isinstance(self.mass, Real) and 0 <= self.mass < _HEAVIEST):
            raise InputError(
                f"the LMC's mass is {self.mass}, but must be fit, or in Msun from 0 to "
                f"{_HEAVIEST:g}, such as 1.5e11."
            )
        if self.mass != "fit" and 0 < self.mass < _LIGHT:
            warn(f"an LMC of {self.mass:g} Msun is lighter than its stars; did you mean 1.5e11?")
        if len(self.prior) != 2 or not (
            _LIGHT < self.prior[0] < _HEAVIEST and 0 < self.prior[1] < math.inf
        ):
            raise InputError("the LMC's prior is a mass in Msun and a width, as in (1.5e11, 0.3).")
        if not 0.5 <= self.lookback <= 10:
            raise InputError(f"lookback is {self.lookback}, but must be from 0.5 to 10 Gyr.")
        if self.today is not None:
            today = torch.as_tensor(self.today, dtype=torch.float64, device="cpu")
            if today.shape != (2, 3) or not (today.isfinite().all() and today.any(-1).all()):
                raise InputError("today is the LMC's (x, y, z) in kpc and (vx, vy, vz) in km/s.")
            object.__setattr__(self, "today", tuple(map(tuple, today.tolist())))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        ends = (math.log10(_LIGHT), math.log10(_HEAVIEST))
        own = Parameter(LG_MASS, *ends, scale=0.3, start=math.log10(self.prior[0]))
        return (own,) if self.mass == "fit" else ()

    def applies(self, tracers: Tracers, template: Template) -> bool:
        require_directions(tracers, "undoing the LMC's passage")
        if stacked := [name for name in ("host_property", "host_redshift") if name in tracers]:
            raise InputError(f"the LMC belongs to the Milky Way, but this table has {stacked[0]}.")
        return True

    @torch.no_grad()
    def strangers(self, tracers: Tracers, options: Options) -> Iterator[tuple[Tensor, int]]:
        today = torch.tensor(self._today(options.sun), dtype=torch.float64, device=tracers.device)
        itself = (_position(tracers, options.sun) - today[0]).norm(dim=-1) < _ITSELF
        if self.today is None and tracers.frame == "cartesian":
            _check_axes(tracers, itself, today)
        mass = self.prior[0] if self.mass == "fit" else self.mass
        if mass > _LIGHT:
            yield itself | _companions(tracers, options, mass, today), Flag.LMC_MEMBER

    def log_prior(self, values: Values) -> Tensor | float:
        if self.mass != "fit":
            return 0.0
        return -0.5 * ((values[LG_MASS] - math.log10(self.prior[0])) / self.prior[1]) ** 2

    def prepare(self, likelihood: Likelihood, selected: Selected) -> Likelihood:
        if any(isinstance(e, MovingCentre) and any(e.mean) for e in selected.options.effects):
            raise InputError(
                "the LMC's model includes the Galaxy's reflex, and a velocity for the centre would "
                "remove it twice. Leave out --centre-velocity, or `mean` in Python."
            )
        # It acts first. Orbits start from what was observed, and a moving centre is then left with
        # only the motion that the LMC does not explain.
        rewinding = self._rewinding(selected.options)
        return replace(
            likelihood,
            terms=tuple(map(rewinding.prepared, likelihood.terms)),
            normalizer=rewinding.prepared(likelihood.normalizer),
            effects=(rewinding, *likelihood.effects),
        )

    def orbits(self, today: Values, draw: Tensor, values: Values, options: Options) -> Values:
        rewinding, (x, v) = self._rewinding(options), states(today).double().chunk(2)
        names = [*rewinding.halo_names, *(own.name for own in self.parameters)]
        points = torch.stack([values[name] for name in names], -1).double()
        distinct, index = points.flatten(0, 1).unique(dim=0, return_inverse=True)
        own = dict(zip(names, distinct.split(1, -1), strict=True))
        mass = 10 ** own.pop(LG_MASS) if self.mass == "fit" else 0 * own["lg_c"] + self.mass
        halo, index = options.mass_model.halo(**own), index.view(points.shape[:2])
        passage, each = rewinding.passage(halo, mass, _REFINED), index.T.gather(1, draw)
        *recent, nearest = landmarks(passage, x, v, each)
        itself = (x - x.new_tensor(rewinding.today[0])[:, None, None]).norm(dim=0) < _ITSELF
        # An orbit that has not turned since did so before, when the potential was static.
        x, v = passage.rewound(x, v, each)
        r, momentum2 = x.norm(dim=0), torch.linalg.cross(x, v, dim=0).square().sum(0)
        energy = halo[each, 0].potential(r) + v.square().sum(0) / 2
        earlier = apsides(halo[index], draw, energy, momentum2, r)
        found = [new.where(new.isfinite(), old) for new, old in zip(recent, earlier, strict=True)]
        columns = zip(("pericentre", "apocentre", "lmc_approach"), (*found, nearest), strict=True)
        return {name: y.masked_fill(itself, torch.nan).to(today["r"]) for name, y in columns}

    def notices(self, values: Values, halo: Halo) -> Iterator[tuple[Tensor, str]]:
        yield (
            beyond_grid(halo) & (self.mass != 0),
            "this halo is far from the Milky Way's mass, and beyond those in which the LMC's "
            "passage is computed, so the correction for it is unreliable",
        )

    def mock_motion(self, position: Tensor, velocity: Tensor, truth: Values) -> Tensor:
        raise InputError("mocks are drawn in a steady state; use a model without the LMC for them.")

    def settings(self) -> dict[str, Any]:
        given: dict[str, Any] = {"prior": list(self.prior)} if self.mass == "fit" else {}
        given |= {} if self.today is None else {"today": [list(x) for x in self.today]}
        mass = self.mass if self.mass == "fit" else float(self.mass)
        return {"lmc": {"mass": mass, "lookback": self.lookback, **given}}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "LMC", f"orbits are followed back through its passage for {self.lookback:g} Gyr"
        if self.mass == "fit":
            yield "", "lognormal prior on its mass: {:.2g} Msun +- {:g} dex".format(*self.prior)

    def _rewinding(self, options: Options) -> Rewinding:
        """The last one if it is the same, since it keeps the orbits that it has integrated."""
        mass = None if self.mass == "fit" else float(self.mass)
        wanted = Rewinding(options.mass_model, mass, self._today(options.sun), self.lookback)
        if self._last != [wanted]:
            self._last[:] = [wanted]
        return self._last[0]

    def _today(self, sun: Sun) -> tuple[tuple[float, ...], ...]:
        seen = torch.tensor(_OBSERVED, dtype=torch.float64, device="cpu")
        return self.today or tuple(tuple(x.tolist()) for x in sun.to_galactocentric(*seen))


def _position(tracers: Tracers, sun: Sun) -> Tensor:
    if tracers.frame == "cartesian":
        return torch.stack([tracers[axis] for axis in "xyz"], -1)
    outward = sun.sky_axes(tracers["ra"], tracers["dec"])[:, 0]
    return sun.position(outward) + tracers["distance"][:, None] * outward


def _companions(tracers: Tracers, options: Options, mass: float, today: Tensor) -> Tensor:
    """[rows]: those with full velocities that more likely than not came in bound to the LMC."""
    observed = FaceValue.of(tracers, options.sun, options.pm_error_floor)
    found = observed.kind == Kind.FULL
    if not len(known := found.nonzero().flatten()):
        return found
    galaxy = Halo(today.new_full((1, 1), _LG_M200), today.new_full((1, 1), _LG_C))
    passage = Passage.of(galaxy, today.new_full((1, 1), mass), today, _MEMBERSHIP_GYR)
    count = torch.bincount(tracers.halo, minlength=tracers.n_halos)
    dispersion = observed.typical(tracers.halo, count, options.cosmology)[1][tracers.halo]
    own = tracers.select(known), observed.select(known), dispersion[known]
    for rows, points in spatial_points(*own, options, False):
        x, v = states(points.term().data).double().chunk(2)
        bound = travelled_with(passage, today.new_tensor(mass), x, v)
        share = 1.0 if points.log_weight is None else points.log_weight.softmax(-1)
        found[known[rows]] = (bound * share).sum(-1) > 0.5
    return found


def _check_axes(tracers: Tracers, in_place: Tensor, today: Tensor) -> None:
    """A row for the LMC shows whether a Cartesian table has the axes that its orbit assumes."""
    velocity = torch.stack([tracers.get(f"v{axis}") for axis in "xyz"], -1)
    agrees = in_place & ~((velocity - today[1]).norm(dim=-1) > _SAME_VELOCITY)
    names = () if tracers.names is None else tracers.names
    if any(str(name).upper() == "LMC" and not agrees[k] for k, name in enumerate(names)):
        x, v = (", ".join(f"{y:.0f}" for y in vector) for vector in today.tolist())
        raise InputError(
            f"the row LMC is not at ({x}) kpc with velocity ({v}) km/s. Use Galactocentric axes in "
            "which the Sun is at x < 0 and moves towards y > 0, or give LMC(today=...) in Python."
        )
