"""The model: a template, a selection and a prior, which together weigh halos."""

import copy
import math
from collections.abc import Sequence
from dataclasses import asdict, is_dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.baryons import read_baryons
from torchhalo.data.sun import Sun
from torchhalo.data.tracers import Tracers
from torchhalo.devices import usable_device
from torchhalo.effects.clumps import TemperedClumps
from torchhalo.effects.host_velocity import HostVelocity
from torchhalo.effects.interlopers import Interlopers
from torchhalo.effects.moving_centre import MovingCentre, UsualCentre
from torchhalo.effects.photometry import Photometry
from torchhalo.effects.power_law import PowerLaw
from torchhalo.effects.stellar_mass import StellarMass
from torchhalo.errors import InputError
from torchhalo.files import PathLike
from torchhalo.inference.bound import BoundModel
from torchhalo.inference.choice import from_columns
from torchhalo.inference.memory import LastBound
from torchhalo.inference.priors import Prior, resolve_priors
from torchhalo.inference.problem import Problem
from torchhalo.inference.rigid import fit_rigid
from torchhalo.inference.sharing import Team
from torchhalo.inference.universe import Universe
from torchhalo.observe.compiled import CompiledEvaluator
from torchhalo.observe.effect import Effect
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selection.parts import SelectionPart
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.mass_model import MassModel
from torchhalo.physics.profile import Profile
from torchhalo.physics.profiles import profile_named
from torchhalo.results.assemble import fit_halos
from torchhalo.results.draws import PosteriorDraws
from torchhalo.results.fit import Fit
from torchhalo.results.grid import PosteriorGrid, posterior_grid
from torchhalo.results.report.tracers import TracerPosteriors
from torchhalo.results.sampling import sample
from torchhalo.results.setup import with_setup
from torchhalo.results.tracer_posteriors import tracer_posteriors
from torchhalo.templates.base import Template
from torchhalo.templates.library import DEFAULT_TEMPLATE
from torchhalo.units import in_unit

Tables = Tracers | Sequence[Tracers]

# A fit's settings always have these keys. An effect that is in use gives its own value.
_WITHOUT_EFFECTS = {
    "moving_centre": None,
    "interlopers": False,
    "temper_clumps": False,
    "pivot": None,
}


class HaloModel:
    """A model of a spherical halo and its tracers, which fits one table or a batch of them.

    Use `fit` for masses and errors, `sample` for posterior draws, and `log_prob` for gradients.

    Args:
        template: a shipped template's name, a file or a `Template`. The default is `elvis`.
            "auto" takes the best shipped one for each halo. For stars and clusters, "steady" takes
            the default's steady states alone, and "free" any smooth one.
        selection: a `RadialWindow` or another part of a selection, or a list of them.
        populations: in place of those two, a list of `Population`. Methods take a table each.
        prior: "mc" (the template's mass-concentration relation), "flat", "hmf" (the halo mass
            function), a function from a `Halo` to ln p, or a list of these.
        cosmology: the universe in which M200 is defined: a `Cosmology`, or one of astropy's.
        h0, omega_m: in place of that; by default 70 km/s/Mpc and 0.3.
        redshift: the halo's. By default that of `cosmology` or of the tracers' `Host`, or else 0.
        centre: a `MovingCentre`, for a prior of your own on the velocity of the halo's rest
            frame, which then joins `params`.
        temper_clumps: give less weight to tracers that lie close together in phase space.
        power_law: a `PowerLaw`, to let the mass in a stack follow `host_property`.
        sun, pm_error_floor: for heliocentric tables. The floor, in mas/yr, adds in quadrature.
        draws, seed: the size and the choice of the fixed draws behind heliocentric errors.
        interlopers: whether projected tables get a fitted fraction of unrelated galaxies.
        depth: how far members reach along the line of sight, each way, in units of R200. The
            default is the extent of the template's hosts.
        host_velocity_error: in km/s, the width of the prior on a projected host's own velocity.
            The default is the column `host_v_err`, or else 90. With 0 it is not fitted.
        effects: a list of your own `Effect` objects. Their parameters come last in `params`.
        profile: "nfw", "gnfw", "einasto" or a `Profile`. Its parameters follow lg c in `params`.
        baryons: a known mass that is added to the halo's: anything that `read_baryons` takes.
        rigid: take the template as it is, as Li et al. (2019) did. By default a fit marginalises
            over the kind of tracer, its departures from the template and the centre's velocity.

    Example:
        >>> import torchhalo as th
        >>> model = HaloModel("auto", th.RadialWindow(30, 300))
        >>> model.fit(th.mock_tracers(model, 12.0, n_tracers=40)).template_names
        ['elvis']
    """

    def __init__(
        self,
        template: PathLike | Template | None = None,
        selection: SelectionPart | Sequence[SelectionPart] | None = None,
        *,
        populations: Sequence[Population] = (),
        prior: str | Prior | Sequence[str | Prior] = "mc",
        cosmology: Any = None,
        h0: float | None = None,
        redshift: float | None = None,
        omega_m: float | None = None,
        centre: MovingCentre | None = None,
        temper_clumps: bool = False,
        power_law: PowerLaw | None = None,
        sun: Sun | None = None,
        pm_error_floor: float = 0.0,
        draws: int = 1024,
        seed: int = 0,
        interlopers: bool = True,
        depth: float | None = None,
        host_velocity_error: float | None = None,
        effects: Sequence[Effect] = (),
        profile: str | Profile = "nfw",
        baryons: Any = None,
        rigid: bool = False,
    ) -> None:
        if populations and (template is not None or selection is not None):
            raise InputError("give `populations`, or a template and a selection, but not both.")
        pm_error_floor = float(in_unit(pm_error_floor, "mas/yr", "pm_error_floor"))
        host_velocity_error = in_unit(host_velocity_error, "km/s", "host_velocity_error")
        _require(0 <= pm_error_floor < math.inf, "pm_error_floor", pm_error_floor, "0 or more")
        _require(256 <= draws <= 2**20, "draws", draws, "between 256 and 1,048,576")
        _require(seed >= 0, "seed", seed, "0 or more")
        _require(depth is None or 0.1 <= depth <= 20, "depth", depth, "between 0.1 and 20 R200")
        self.populations = tuple(populations) or (
            Population(template or DEFAULT_TEMPLATE, selection),
        )
        if rigid and all(population.freedom == Freedom.FREE for population in self.populations):
            raise InputError("a free DF cannot be rigid: name a template, or leave out `rigid`.")
        if rigid and any(one.template.info.departures.steady_only for one in self.populations):
            raise InputError(
                "a steady state cannot be rigid: name a template, or leave out `rigid`."
            )
        self.priors = resolve_priors(prior, self.template)
        self.centre, self.power_law, self.rigid = centre, power_law, rigid
        built_in: list[Effect | None] = [
            centre or UsualCentre(),
            Interlopers() if interlopers else None,
            power_law,
            StellarMass(),
            TemperedClumps() if temper_clumps else None,
            None if host_velocity_error == 0 else HostVelocity(host_velocity_error),
            Photometry(),
        ]
        if not all(isinstance(effect, Effect) for effect in effects):
            raise InputError(f"`effects` must be instances of Effect, but got {effects!r}.")
        self._universe = Universe.of(cosmology, h0, redshift, omega_m)
        cosmology = self._universe.cosmology
        baryons = None if baryons is None else read_baryons(baryons, cosmology=cosmology)
        self._options = Options(
            mass_model=MassModel(cosmology, profile_named(profile), baryons),
            sun=sun or Sun(),
            pm_error_floor=pm_error_floor,
            draws=draws,
            seed=seed,
            depth=depth,
            effects=tuple(
                e for e in (*built_in, *effects) if e and not (rigid and e.leaves_template)
            ),
        )
        self._device: torch.device | None = None
        self._dtype: torch.dtype | None = None
        self._last = LastBound()

    def __repr__(self) -> str:
        return f"HaloModel({', '.join(map(repr, self.populations))}, priors={self.priors})"

    @property
    def template(self) -> Template:
        """That of the first population."""
        return self.populations[0].template

    @property
    def cosmology(self) -> Cosmology:
        """The universe in which M200 is defined."""
        return self._options.cosmology

    @property
    def mass_model(self) -> MassModel:
        """The cosmology, the profile and the baryons."""
        return self._options.mass_model

    @property
    def sun(self) -> Sun:
        """From where heliocentric tables were observed."""
        return self._options.sun

    @property
    def effects(self) -> tuple[Effect, ...]:
        """The model's effects. Each acts on the tables that it suits."""
        return self._options.effects

    @property
    def depth(self) -> float:
        """How far members reach along the line of sight, each way, in units of R200."""
        return self._options.depth or self.template.info.depth

    def to(self, device: Any = None, dtype: torch.dtype | None = None) -> "HaloModel":
        """A copy that moves its tracers to a device or dtype. Without it, a model follows them.

        Args:
            device: a torch device or its name, or a dtype.
            dtype: torch.float32 or torch.float64.

        Example:
            >>> single = HaloModel().to(torch.float32)
        """
        device, dtype = (None, device) if isinstance(device, torch.dtype) else (device, dtype)
        moved = copy.copy(self)
        moved._device = self._device if device is None else usable_device(device)
        moved._dtype = dtype or self._dtype
        return moved

    def fit(self, tracers: Tables, *, compile: bool = False, progress: bool = False) -> Fit:
        """Fit every halo: its mass and concentration, their errors, and the diagnostics.

        Unless the model is rigid, they are the mean and the deviation of `log_prob`. If columns of
        the tracers require gradients, the fit's parameters are functions of them.

        Args:
            tracers: one halo or a batch; a list with a table for each population, if several.
            compile: use `torch.compile`, which pays off for large, repeated fits.
            progress: show bars on standard error.

        Example:
            >>> model.fit(th.mock_tracers(model, [12.0, 12.3], n_tracers=40, seed=1))
            Fit(2 halos, 2 converged)
        """
        return self._fit(tracers, compile, progress)

    def log_prob(self, params: Any, tracers: Tables, *, fit: Fit | None = None) -> Tensor:
        """ln(likelihood x prior), for autograd in the parameters and in the data.

        Calling it again on the same tracers does not describe them again, but `bind` is quicker.

        Args:
            params: lg M200 in Msun, lg c and the other `Fit.names`, along the last dimension:
                [..., parameters] for one halo, and [..., halos or 1, parameters] for a batch.
            tracers: as for `fit`.
            fit: as for `bind`.

        Example:
            >>> model.log_prob([[12.0, 1.0], [12.3, 1.0]], tracers).shape
            torch.Size([2])
        """
        device = params.device if isinstance(params, Tensor) and not params.is_cpu else None
        return self.to(self._device or device).bind(tracers, fit=fit).log_prob(params)

    def bind(self, tracers: Tables, *, fit: Fit | None = None) -> BoundModel:
        """Prepare the tracers once, for a sampler or an optimiser of your own.

        Args:
            tracers: as for `fit`.
            fit: a fit to them. The function is the same without it, but a rigid model that
                chooses its templates then need not choose again.

        Example:
            >>> model.bind(tracers, fit=fit).names
            ('lg_m200', 'lg_c')
        """
        problem = self._settled(tracers, fit)
        return BoundModel._of(problem) if self.rigid else self._last.bound(problem)

    def posterior_grid(
        self, tracers: Tables, *, size: int = 41, fit: Fit | None = None
    ) -> PosteriorGrid:
        """The exact posterior of (lg M, lg c), with any nuisances integrated out.

        Args:
            tracers: as for `fit`.
            size: the points along each side.
            fit: as for `bind`.

        Example:
            >>> model.posterior_grid(tracers, size=9, fit=fit).log_prob.shape
            torch.Size([9, 9])
        """
        return posterior_grid(self._settled(tracers, fit), size)

    def sample(
        self, tracers: Tables, n: int = 2000, *, fit: Fit | None = None, seed: int = 0
    ) -> PosteriorDraws:
        """Draws from the posterior of each halo's parameters, with the evidence and a diagnostic.

        Args:
            tracers: as for `fit`.
            n: how many draws for each halo.
            fit: this model's fit to them, if you have it already.
            seed: the same seed gives the same draws.

        Example:
            >>> model.sample(tracers, 500, fit=fit).params.shape
            torch.Size([500, 2])
        """
        fit = self.fit(tracers) if fit is None else fit
        parameters = self._problem(tracers).parameters
        return sample(self.bind(tracers, fit=fit), fit, parameters, self.priors, n, seed)

    def tracer_posteriors(self, tracers: Tables, fit: Fit) -> TracerPosteriors:
        """Each row's kinematics, orbit, membership and pull on the mass, as columns [rows].

        It is a dictionary of tensors, whose `to_table()` gives an astropy table with names.

        Args:
            tracers: as for `fit`.
            fit: this model's fit to them.

        Example:
            >>> model.tracer_posteriors(tracers, fit)["pericentre"].shape
            torch.Size([40])
        """
        problem = self._as_fitted(tracers, fit)
        return TracerPosteriors(tracer_posteriors(problem, fit), problem.tables, fit)

    def _as_fitted(self, tracers: Tables, fit: Fit) -> Problem:
        """With the template that each halo was given."""
        problem = self._problem(tracers)
        return problem.choosing(fit._choice(problem.populations, problem.tables[0]))

    def _settled(self, tracers: Tables, fit: Fit | None) -> Problem:
        """Only a rigid model with no named template must choose before it is a function."""
        problem = self._problem(tracers)
        chosen = None if fit is None else fit._choice(problem.populations, problem.tables[0])
        if not self.rigid:
            return problem.choosing(
                from_columns(problem.tables, problem.populations, problem.options, rigid=False)[0]
            )
        if chosen is None and any(population.automatic for population in self.populations):
            with torch.no_grad():
                chosen = fit_rigid(problem).choice
        return problem.choosing(chosen)

    def _fit(self, tracers: Tables, compile: bool, progress: bool, team: Team | None = None) -> Fit:
        problem = self._problem(tracers)
        compiled = CompiledEvaluator() if compile else None
        fit = fit_halos(problem, self._settings(problem), compiled, progress, team)
        return with_setup(fit, problem)

    def _problem(self, tracers: Tables) -> Problem:
        tables: list[Any] = list(tracers) if isinstance(tracers, list | tuple) else [tracers]
        if not tables or not all(isinstance(table, Tracers) for table in tables):
            raise InputError("expected Tracers; make them with read_tracers(...) or Tracers(...).")
        device, dtype = self._device or tables[0].device, self._dtype or tables[0].dtype
        return Problem(
            tables=[table.to(device, dtype) for table in tables],
            populations=self.populations,
            options=self._universe.options_for(tables, self._options),
            priors=self.priors,
            rigid=self.rigid,
        )

    def _settings(self, problem: Problem) -> dict[str, Any]:
        """A record of the model in plain JSON values."""
        options = problem.options
        settings = asdict(options.cosmology) | options.mass_model.settings() | _WITHOUT_EFFECTS
        settings["sun"] = asdict(options.sun) | {"velocity": list(options.sun.velocity)}
        settings |= {k: getattr(options, k) for k in ("pm_error_floor", "draws", "seed", "depth")}
        for effect in problem.effects:
            settings |= effect.settings()
        return settings | {
            "rigid": self.rigid,
            "sources": [table.origin.source for table in problem.tables],
            "templates": [population.template.info.name for population in self.populations],
            "selections": [list(map(_named, p.selection.parts())) for p in self.populations],
            "priors": list(map(_named, self.priors)),
        }


def _named(part: Any) -> str:
    return repr(part) if is_dataclass(part) else getattr(part, "__name__", None) or repr(part)


def _require(holds: bool, name: str, value: object, expected: str) -> None:
    if not holds:
        raise InputError(f"{name} is {value}, but must be {expected}.")
