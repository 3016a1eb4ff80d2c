"""Mock catalogues drawn from a template or from a fit, under any selection."""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchhalo.data.tracers import Tracers
from torchhalo.df.stretched import StretchedDF
from torchhalo.effects.host_velocity import HostVelocity
from torchhalo.effects.interlopers import Interlopers
from torchhalo.effects.moving_centre import MovingCentre, UsualCentre
from torchhalo.errors import InputError
from torchhalo.model import HaloModel
from torchhalo.observe.effect import Effect
from torchhalo.observe.likelihood import halo_of, state_of
from torchhalo.observe.selection.parts import Selection
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.results.df.result import TracerDF
from torchhalo.results.fit import Fit
from torchhalo.templates.sampling import sample_scaled
from torchhalo.units import strip_units
from torchhalo.validation.departed import Departed
from torchhalo.validation.draws import OBSERVABLES, observe
from torchhalo.validation.fitted import Fitted

_FRAMES = (*OBSERVABLES, "heliocentric")
_MAGNITUDES = (-9.0, -2.0)  # the range of M_V where none is given
_MOST_ROUNDS = 1000
_MOST_TRACERS = 100_000_000


@dataclass(frozen=True)
class MockErrors:
    """Gaussian measurement errors, for `mock_tracers`.

    Args:
        distance: as a fraction of the distance, 0.2 at most.
        v_los: in km/s.
        pm: of each proper motion, in mas/yr.

    Example:
        >>> errors = th.MockErrors(distance=0.05, v_los=2, pm=0.03)
        >>> th.mock_tracers(model, 12.0, n_tracers=9, observables="heliocentric", errors=errors)
        Tracers(9 heliocentric rows, 1 halo(s))
    """

    distance: float = 0.0
    v_los: float = 0.0
    pm: float = 0.0

    def __post_init__(self) -> None:
        strip_units(self, v_los="km/s", pm="mas/yr")
        if not (0 <= self.distance <= 0.2 and 0 <= self.v_los < 1e5 and 0 <= self.pm < 1e5):
            raise InputError("errors cannot be negative, and that of distances is at most 0.2.")


def mock_tracers(
    model: HaloModel,
    lg_m200: Any,
    lg_c: Any = None,
    *,
    n_tracers: int | None = None,
    observables: str | None = None,
    errors: MockErrors | None = None,
    magnitudes: Any = None,
    interloper_fraction: float | None = None,
    seed: int = 0,
    truth: Mapping[str, Any] | None = None,
    departures: bool = False,
) -> Tracers:
    """Tracers of one halo, or of one for each `lg_m200`, as a model's selection would find them.

    Args:
        model: its template and selection are drawn from. It needs a `RadialWindow`.
        lg_m200: lg of M200 in Msun: a number, or [halos]. Or the model's `Fit`, or one population
            of its `df`, to draw from each halo's likeliest DF in the fit's own window. The fit
            then also gives the defaults of the number, observables, interlopers and `truth`.
        lg_c: likewise. By default it is drawn from the template's relation.
        n_tracers: how many each halo has.
        observables: "full" (the default), "v_r", "v_t", "v_tot", "r", "heliocentric" or
            "projected".
        errors: the measurement errors.
        magnitudes: M_V for a survey depth, [tracers] or [halos, tracers]; by default -9 to -2.
        interloper_fraction: the share of a projected table in a flat field of unrelated galaxies.
        seed: fixes the draws.
        truth: the parameters and columns of the model's effects by name, such as `centre_vx` in
            km/s. Each broadcasts to [halos, tracers]. A parameter left out takes its start.
        departures: draw each halo's kind of tracer, its departures from the template and its
            centre's velocity from the prior of a default fit, with a few outliers.

    Example:
        >>> import torchhalo as th
        >>> th.mock_tracers(th.HaloModel(selection=th.RadialWindow(30, 300)), 12.0, n_tracers=9)
        Tracers(9 cartesian rows, 1 halo(s))
        >>> th.mock_tracers(model, fit)
        Tracers(40 cartesian rows, 1 halo(s))
    """
    generator, errors = torch.Generator().manual_seed(seed), errors or MockErrors()
    fitted = Fitted.of(lg_m200) if isinstance(lg_m200, Fit | TracerDF) else None
    observables = observables or (fitted.observables if fitted else "full")
    fraction, counts = interloper_fraction or 0.0, None
    with torch.device("cpu"):
        if fitted:
            if lg_c is not None:
                raise InputError("a fit has its own concentration: leave out lg_c.")
            if departures:
                raise InputError("a fit has its own departures: leave out `departures`.")
            model, rows = fitted.narrowed(model), fitted.values | fitted.rows(observables)
            if n_tracers is None:
                counts = fitted.counts
                n_tracers = int(counts.max())
        elif n_tracers is None:
            raise InputError("give n_tracers, the number in each halo.")
        else:
            rows = _halos(model, lg_m200, lg_c, generator, departures)
        shape = (*rows["lg_c"].shape[:-1], n_tracers)
        selection = model.populations[0].selection
        _check(model, shape, observables, errors, fraction, "vmax" in rows)
        if selection.depth is not None or magnitudes is not None:
            drawn = torch.empty(shape, dtype=torch.float64).uniform_(
                *_MAGNITUDES, generator=generator
            )
            rows["M_V"] = drawn if magnitudes is None else torch.as_tensor(magnitudes).double()
        rows["lot"] = torch.rand(shape, generator=generator, dtype=torch.float64)
        if interloper_fraction is None and "vmax" in rows:
            fraction = rows.get("interloper_fraction", 0.0)  # type: ignore[assignment]
        given = {"interloper_fraction": fraction, **(truth or {})}
        effects = _effects(model, given, bool(interloper_fraction))
        source: Fitted | Departed | None = fitted
        if departures:
            source = _departed(model, rows, given, observables, n_tracers, generator)
        if "centre_vx" in rows and model.centre is None:  # it was marginalised
            effects += (MovingCentre(),)
        starts = {p.name: p.start for effect in effects for p in effect.parameters}
        rows = {
            name: torch.as_tensor(x, dtype=torch.float64)
            for name, x in (starts | rows | given).items()
        }
        kept = torch.arange(n_tracers) < (n_tracers if counts is None else counts[..., None])
        rows = {name: x.expand(shape)[kept.expand(shape)] for name, x in rows.items()}
        columns: dict[str, Any] = _Survey(
            model, effects, observables, errors, generator, source
        ).fill(rows)
    if fitted:
        return fitted.table(columns, rows["place"].long())
    return Tracers(**{name: x.view(shape) for name, x in columns.items()})


def _halos(
    model: HaloModel, lg_m200: Any, lg_c: Any, generator: torch.Generator, departures: bool
) -> dict[str, Tensor]:
    """The parameters and the window of each, [halos, 1] or [1]."""
    mass = torch.as_tensor(lg_m200, dtype=torch.float64)
    if lg_c is None:
        relation = model.template.info.concentration
        lg_c = relation.mean(mass) + relation.scatter * _normal(mass.shape, generator)
    mass, c = torch.broadcast_tensors(mass, torch.as_tensor(lg_c, dtype=torch.float64))
    if not (((mass - 12.5).abs() <= 4.5) & ((c - 1).abs() <= 1)).all():
        raise InputError("lg M must lie between 8 and 17, and lg c between 0 and 2.")
    if mass.ndim > 1:
        raise InputError("lg_m200 must be a number or a list of them.")
    if not (model.mass_model.is_bare_nfw or departures):
        raise InputError(
            "mocks need a bare NFW halo, in which a template is steady; a fit; or departures=True."
        )
    if model.template.info.departures.steady_only and not departures:
        raise InputError("steady states have no one f to draw from: give departures=True.")
    limits = _limits(model.populations[0].selection, mass.shape)
    return {"lg_m200": mass[..., None], "lg_c": c[..., None]} | limits


def _departed(
    model: HaloModel,
    rows: dict[str, Tensor],
    given: Mapping[str, Any],
    observables: str,
    n_tracers: int,
    generator: torch.Generator,
) -> Departed:
    """Each halo's DF. Its `place` and the velocity of its centre are added to the `rows`."""
    if model.template.kind == "free":
        raise InputError("the free DF has no prior to draw from; name a template, or steady.")
    shape, population = rows["lg_c"].shape, model.populations[0]
    names = ("lg_m200", "lg_c", "rmin", "rmax")
    lg_m200, lg_c, *window = (rows[name].expand(shape).flatten() for name in names)
    own = {p.name: torch.full_like(lg_c, p.start) for p in model.mass_model.parameters}
    frame = observables if observables in ("projected", "heliocentric") else "cartesian"
    df = StretchedDF.of(0, population, frame, "mstar" in given, model.depth)
    outsiders = any(effect.admits_outsiders for effect in model.effects)
    scatter = df.unseen_scatter(torch.full_like(lg_c, n_tracers), outsiders)
    halo = model.mass_model.halo(lg_m200, lg_c, **own)
    if "mstar" in given and (response := model.template.info.mstar_response):
        mstar = torch.as_tensor(given["mstar"]).to(
            lg_c
        )  # radii are drawn in the tracers' own units
        length = response.of_tracers(mstar, lg_m200[:, None])[0].mean(1).exp()
        window = [end / length for end in window]
    departed = Departed.of(
        df, halo, (window[0], window[1]), population.selection, scatter, generator
    )

    drawn = {"place": torch.arange(len(lg_c))}
    for effect in model.effects:
        if isinstance(effect, HostVelocity if frame == "projected" else MovingCentre):
            drawn |= effect.drawn(len(lg_c), generator)
        elif observables in ("full", "heliocentric") and isinstance(effect, UsualCentre):
            drawn |= departed.centres(generator)
    rows |= {name: x.view(shape) for name, x in drawn.items()}
    return departed


@dataclass(frozen=True)
class _Survey:
    model: HaloModel
    effects: tuple[Effect, ...]
    observables: str
    errors: MockErrors
    generator: torch.Generator
    source: Fitted | Departed | None  # None for the template as it is

    def fill(self, rows: dict[str, Tensor]) -> dict[str, Tensor]:
        """Draw each row again until the survey finds it."""
        waiting, columns = torch.arange(len(rows["lg_c"])), dict[str, Tensor]()
        for attempt in range(_MOST_ROUNDS):
            tries = waiting.repeat(max(1, min(2 ** min(attempt, 20), 20_000 // len(waiting))))
            drawn, found = self._draw({name: x[tries] for name, x in rows.items()})
            done, first = found.view(-1, len(waiting)).max(0)
            picked = (first * len(waiting) + torch.arange(len(waiting)))[done]
            for name, values in drawn.items():
                columns.setdefault(name, torch.empty_like(rows["lg_c"]))[waiting[done]] = values[
                    picked
                ]
            if not len(waiting := waiting[~done]):
                return columns
            if attempt > 30 and len(waiting) == len(rows["lg_c"]):
                break
        raise InputError("the selection lets almost no tracer through; check it and the window.")

    def _draw(self, rows: dict[str, Tensor]) -> tuple[dict[str, Tensor], Tensor]:
        model, selection = self.model, self.model.populations[0].selection
        fitted, flat = isinstance(self.source, Fitted), self.observables == "projected"
        halo, rest = halo_of(rows, MassModel(model.cosmology), () if fitted else self.effects)
        depth = rows["depth"] if fitted else halo.r200 * model.depth
        flat &= isinstance(self.source, Departed)  # which is drawn on the sky itself
        # Errors carry tracers across the window's edges, so the draws start from a wider range.
        factor, sun = math.exp(4 * self.errors.distance), model.sun.distance
        low = ((rows["rmin"] + sun) / factor - sun).clamp(min=0)
        high = (rows["rmax"] + sun) * factor - sun
        high = high.hypot(depth) if self.observables == "projected" and not flat else high
        if isinstance(self.source, Fitted):
            r, v_r, v_t = self.source.draw(rows["place"].long(), low, high, self.generator)
        else:
            state = state_of(halo, rest, model.template, self.effects)
            length, speed = state["log_r_s"].exp(), state["log_v_s"].exp()
            if self.source is None:
                draw = partial(sample_scaled, model.template)
            else:  # it has the halo's units already, and lacks only what effects do to them
                units = model.template.info.scaling.units(
                    Halo(rows["lg_m200"], rows["lg_c"], model.cosmology)
                )
                length, speed = length / units[0], speed / units[1]
                draw = partial(self.source.draw, rows["place"].long())
            r, v_r, v_t = draw(low / length, high / length, self.generator)
            r, v_r, v_t = r * length, v_r * speed, v_t * speed
        outward, across = self._directions(len(r))
        position, velocity = r[:, None] * outward, v_r[:, None] * outward + v_t[:, None] * across
        if flat:
            position, velocity = (pad(x[:, None], gaps) for x, gaps in ((r, (0, 2)), (v_r, (2, 0))))
        for effect in self.effects:
            velocity = effect.mock_motion(position, velocity, rows)

        if self.observables == "projected":
            columns = {"r_proj": position[:, :2].norm(dim=-1)}
            columns |= self._measured("v_los", velocity[:, 2], self.errors.v_los)
            found = position[:, 2].abs() < depth
        elif self.observables == "heliocentric":
            columns, radius, found = self._from_sun(position, velocity, rows)
        else:
            columns, radius, found = observe(position, velocity, self.observables), r, r > 0
        for effect in self.effects:
            changed, found = effect.mock_observed(
                columns, found, rows, lambda: self._uniform(len(r))
            )
            columns = dict(changed) | {name: rows[name] for name in effect.host_columns}

        if self.observables == "projected":
            radius, chance = columns["r_proj"], selection.fraction(columns["r_proj"])
            found &= columns["v_los"].abs() <= rows.get("vmax", torch.inf)
        else:
            chance = selection.fraction(r, v_r, v_t)
        found &= (radius >= rows["rmin"]) & (radius <= rows["rmax"])
        return columns, found & (self._uniform(len(r)) < chance)

    def _directions(self, size: int) -> tuple[Tensor, Tensor]:
        first, second = _normal((2, size, 3), self.generator)
        across = torch.linalg.cross(first, second)
        return first / first.norm(dim=-1, keepdim=True), across / across.norm(dim=-1, keepdim=True)

    def _from_sun(
        self, position: Tensor, velocity: Tensor, rows: dict[str, Tensor]
    ) -> tuple[dict[str, Tensor], Tensor, Tensor]:
        sun = self.model.sun
        sky, errors = sun.to_heliocentric(position, velocity), self.errors
        distance = (
            sky["distance"] * (errors.distance * _normal(sky["ra"].shape, self.generator)).exp()
        )
        radius = sun.to_galactocentric(**sky | {"distance": distance})[0].norm(dim=-1)
        columns = {"ra": sky["ra"], "dec": sky["dec"], "distance": distance}
        columns |= {"distance_err": errors.distance * distance} if errors.distance else {}
        for name, error in (("v_los", errors.v_los), ("pmra", errors.pm), ("pmdec", errors.pm)):
            columns |= self._measured(name, sky[name], error)
        columns |= {"M_V": rows["M_V"]} if "M_V" in rows else {}
        depth = self.model.populations[0].selection.depth
        return columns, radius, distance <= (depth.depth(rows["M_V"]) if depth else torch.inf)

    def _measured(self, name: str, true: Tensor, error: float) -> dict[str, Tensor]:
        noisy = {name: true + error * _normal(true.shape, self.generator)}
        return noisy | ({f"{name}_err": torch.full_like(true, error)} if error else {})

    def _uniform(self, size: int) -> Tensor:
        return torch.rand(size, generator=self.generator, dtype=torch.float64)


def _effects(model: HaloModel, truth: Mapping[str, Any], strays: bool) -> tuple[Effect, ...]:
    """The effects whose columns are given. Interlopers may be drawn that a model does not fit."""
    effects = [effect for effect in model.effects if set(effect.host_columns) <= set(truth)]
    if strays and not any(effect.admits_outsiders for effect in effects):
        effects.append(Interlopers())
    known = {name for effect in effects for name in effect.host_columns}
    known |= {parameter.name for effect in effects for parameter in effect.parameters}
    if unknown := set(truth) - known - {"interloper_fraction"}:
        raise InputError(
            f"no effect of the model takes {min(unknown)}, or its columns are missing."
        )
    return tuple(effects)


def _normal(shape: tuple[int, ...], generator: torch.Generator) -> Tensor:
    return torch.randn(shape, generator=generator, dtype=torch.float64)


def _limits(selection: Selection, halos: tuple[int, ...]) -> dict[str, Tensor]:
    limits = {"rmin": selection.window.rmin, "rmax": selection.window.rmax}
    if any(limit is None for limit in limits.values()):
        raise InputError("mocks need a model whose selection has a RadialWindow with both limits.")
    limits |= {"vmax": selection.velocity.vmax} if selection.velocity else {}
    tensors = {name: torch.as_tensor(limit) for name, limit in limits.items()}
    if any(x.shape not in ((), halos) for x in tensors.values()):
        raise InputError(f"a window needs one value, or one for each of {math.prod(halos)} halos.")
    return {name: x[..., None] for name, x in tensors.items()}


def _check(
    model: HaloModel,
    shape: tuple[int, ...],
    observables: str,
    errors: MockErrors,
    fraction: float,
    has_vmax: bool,
) -> None:
    selection, projected = model.populations[0].selection, observables == "projected"
    allowed = {"heliocentric": errors, "projected": MockErrors(v_los=errors.v_los)}
    rules = {
        f"observables must be one of {', '.join(_FRAMES)}": observables in _FRAMES,
        f"mocks need from 1 to {_MOST_TRACERS:,} tracers in all": 0
        < math.prod(shape)
        <= _MOST_TRACERS,
        "mocks are drawn for one population at a time": len(model.populations) == 1,
        "errors are for heliocentric mocks, and those of v_los also for projected ones": errors
        == allowed.get(observables, MockErrors()),
        "a survey depth needs heliocentric mocks": not selection.depth
        or observables == "heliocentric",
        "a velocity window needs projected mocks": not selection.velocity or projected,
        "projected mocks take no PhaseSpaceSelection": not (selection.phase_space and projected),
        "interlopers need a fraction below 1, projected mocks and a velocity window": fraction == 0
        or (0 < fraction < 1 and has_vmax),
    }
    for rule, holds in rules.items():
        if not holds:
            raise InputError(f"{rule}.")
