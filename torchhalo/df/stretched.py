"""The default DF: a template in units that the tracers set, stretched by five numbers."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import partial

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.base import DF
from torchhalo.df.cylinder import StretchedMixture
from torchhalo.df.kinds import Family, families_of, log_satellite_odds
from torchhalo.df.stretch import OUTLIERS, Stretch
from torchhalo.effects.moving_centre import UsualCentre, centre_of
from torchhalo.effects.stellar_mass import StellarMass, bright_variance
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood, unit_offsets
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected
from torchhalo.observe.terms import HostState, Term, sum_over_nodes
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.departures import DeparturePrior, default_kinds
from torchhalo.templates.trends import trends_of

_SLOW = 3.0  # dispersions
_TABLES = {"heliocentric": "from the Sun", "projected": "projected"}  # as `SHARES` names them


@dataclass(frozen=True)
class StretchedDF(DF):
    """The rows' likelihood does not depend on the halo, which enters through `families` alone."""

    template: Template
    stretch: Stretch
    table: str  # its kind, as `SHARES` names them
    prior: DeparturePrior
    unknown_completeness: bool

    @classmethod
    def of(
        cls, place: int, population: Population, frame: str, mstar: bool, depth: float | None
    ) -> "StretchedDF":
        """For the population at this `place` in a model, whose table may have stellar masses."""
        template, info = population.template, population.template.info
        table = _TABLES.get(frame, "with stellar masses" if mstar else "host-centred")
        if frame == "projected":
            depth, prior = (
                depth or info.depth,
                info.projected_departures or default_kinds(True).prior,
            )
        else:
            depth, prior = None, (info.mstar_departures if mstar else None) or info.departures
        unknown = population.selection.has_unknown_completeness
        return cls(template, Stretch(place, depth), table, prior, unknown)

    @property
    def families(self) -> tuple[Family, ...]:
        depth, unknown = self.stretch.depth, self.unknown_completeness
        return families_of(self.prior, self.template, depth, unknown, self.table)

    @property
    def effects(self) -> tuple[Effect, ...]:
        return (self.stretch,)

    def likelihood(self, selected: Selected, guess: Values) -> Likelihood:
        """Effects that need a halo get the first `guess`, whatever halo is being tried."""
        likelihood, model = selected.likelihood(), selected.options.mass_model
        names = ["lg_m200", "lg_c", *(own.name for own in model.parameters)]
        fixed = {name: guess[name] for name in names}
        fixed |= self._units(selected, likelihood, guess)
        likelihood = replace(likelihood.with_effect(_Units()), fixed=fixed)
        if self.stretch.depth is None:
            if UsualCentre() in likelihood.effects:
                fixed = fixed | centre_of(likelihood, selected, guess)
            return replace(likelihood, fixed=fixed)
        zero = torch.zeros_like(guess["lg_m200"])
        fixed["log_rate"] = (zero + 10 * model.cosmology.hubble_rate).log()
        if not selected.options.outsiders:
            fixed |= {"interloper_fraction": zero + OUTLIERS, "log_neighbours": zero - 30}
        return StretchedMixture.of(replace(likelihood, fixed=fixed), selected, self.stretch)

    def unseen_variance(self, selected: Selected, lg_m200: Tensor) -> Tensor:
        count = segment_sum(selected.observed.components, selected.tracers.halo, len(lg_m200))
        variance = self.unseen_scatter(count, selected.options.outsiders) ** 2
        bright = StellarMass() in selected.options.effects
        return variance + bright_variance(selected, lg_m200) if bright else variance

    def unseen_scatter(self, count: Tensor, interlopers: bool) -> Tensor:
        """[halos], in dex. Among interlopers it falls with the `count` of velocities."""
        if self.stretch.depth is not None and interlopers:
            return self.template.info.cylinder.mass_scatter(count).clamp(min=self.prior.scatter)
        return torch.full_like(count, self.prior.scatter)

    def cost(self, table: Tracers, population: Population, options: Options) -> Tensor:
        """The default centre's vectors are soon dropped, and so need little room."""
        effects = tuple(effect for effect in options.effects if effect != UsualCentre())
        return super().cost(table, population, replace(options, effects=effects))

    def origin(self, likelihood: Likelihood) -> Tensor:
        """[halos, 5]: the tracers' own numbers, as `kinds` counts them, where all five are zero."""
        log_dispersion = likelihood.fixed["log_dispersion"]
        rest = log_dispersion.new_tensor(trends_of(self.template, self.stretch.depth).at_pivot[1:])
        return torch.cat([log_dispersion[:, None], rest.expand(len(log_dispersion), -1)], 1)

    def frozen(self, likelihood: Likelihood, values: Values) -> Likelihood:
        """The same likelihood with its nodes prepared once, if no other effect can change them."""
        others = [effect for effect in likelihood.effects if effect != self.stretch]
        moving = any(e.parameters or e.admits_outsiders or e.reshapes_density for e in others)
        if moving or self.stretch.depth is not None:
            return likelihood
        state = likelihood.host_state(values)

        def prepared(term: Term) -> Term:
            host = term.host(state)
            data = term.moved(host, term.data)
            nodes = dict(self.stretch.in_units(term.density, self.template, host, data))
            nodes["log_base"] = nodes["log_base"] + data.get("log_weight", 0.0)
            density = partial(self.stretch.log_p, term.density)
            return replace(term, density=density, data=nodes, effects=())

        terms, normalizer = tuple(map(prepared, likelihood.terms)), prepared(likelihood.normalizer)
        hosts = likelihood.hosts and replace(likelihood.hosts, columns={})
        return _Frozen(self.template, terms, normalizer, likelihood.mass_model, self.effects, hosts)

    def rough(self, likelihood: Likelihood) -> Likelihood | None:
        """A frozen likelihood with each row's nodes merged into one. Its peak is a cheap start."""
        if not isinstance(likelihood, _Frozen) or all(one.n_nodes == 1 for one in likelihood.terms):
            return None
        variance = math.exp(2 * trends_of(self.template, None).at_pivot[0])

        def merged(term: Term) -> Term:
            if term.n_nodes == 1 or "along" not in term.data:
                return term
            speed2 = term.data["along"] + term.data["across"]
            share = (term.data["log_base"] - speed2 / (2 * variance)).softmax(-1)
            return replace(term, data={k: (x * share).sum(-1, True) for k, x in term.data.items()})

        return replace(likelihood, terms=tuple(map(merged, likelihood.terms)))

    def outliers(
        self, selected: Selected, likelihood: Likelihood, values: Values
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """Rows, and the probability that each is an outlier. Slow ones are left out."""
        if isinstance(likelihood, StretchedMixture):
            found = () if likelihood.fitted_shares else likelihood.per_tracer(values)
            for term, log_p, member in (one for one in found if "listed" not in one[0].per_row):
                yield term.per_row["row"], -(member - log_p).expm1()
            return
        fast = selected.observed.speed2 > (_SLOW * selected.dispersion[selected.tracers.halo]) ** 2
        state = likelihood.host_state(values)
        for whole in likelihood.terms:
            term = whole.select(fast[whole.per_row["row"]].nonzero().flatten())
            host, data = term.host(state), term.data
            if not isinstance(likelihood, _Frozen):
                data = dict(term.moved(host, data))
                data = {**data, **self.stretch.in_units(term.density, self.template, host, data)}
            if "log_outlier" in data and len(term):
                part = self.stretch.log_outlier(term.density, self.template, host, data)
                part = sum_over_nodes(part + data.get("log_weight", 0.0))
                yield term.per_row["row"], (part - term.evaluate(self.template, state)).exp()

    def _units(
        self, selected: Selected, likelihood: Likelihood, guess: Values
    ) -> dict[str, Tensor]:
        """The tracers' mean radius and dispersion become the template's usual ones."""
        trends, info = trends_of(self.template, self.stretch.depth), self.template.info
        cosmology = selected.options.cosmology
        log_radius = selected.log_radius.nan_to_num()
        log_dispersion = selected.dispersion.nan_to_num(1.0).log()
        length_offset, speed_offset = unit_offsets(likelihood, guess)
        log_r_s, log_v_s = info.scaling.log_units(Halo(guess["lg_m200"], guess["lg_c"], cosmology))
        found = {
            "length_shift": log_radius - trends.log_pivot - log_r_s - length_offset,
            "speed_start": log_dispersion - trends.at_pivot[0] - log_v_s - speed_offset,
        }
        # An older file's slowing was calibrated for another fit.
        if selected.core is not None and info.projected_departures is not None:
            speed_offset = speed_offset + info.cylinder.log_speed(selected.core.richness)
        return found | {
            "log_radius": log_radius,
            "log_dispersion": log_dispersion,
            "length_offset": length_offset,
            "speed_offset": speed_offset,
            "log_satellite_odds": log_satellite_odds(
                log_radius, log_dispersion, guess["lg_m200"], cosmology
            ),
        }


@dataclass(frozen=True)
class _Units(Effect):
    """It comes last, so that what other effects do to the template's units is kept."""

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        return {
            "log_r_s": state["log_r_s"] + state["length_shift"],
            "log_v_s": state["log_v_s"] + state["speed_start"],
        }


class _Frozen(Likelihood):
    """Its nodes are in the template's units already, so its state is the five numbers alone."""

    def host_state(self, values: Values) -> HostState:
        state = {own.name: values[own.name] for own in self.effects[0].parameters}
        state["log_r_s"] = torch.zeros_like(values["lg_m200"])
        return state if self.hosts is None else self.hosts.spread(state)
