"""Join a model to tables, whole or in chunks of halos that keep memory bounded."""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers, halo_ranges
from torchhalo.df.relaxed.nodes import nodes_per_halo
from torchhalo.df.relaxed.routes import is_tabulated, likelihood_of
from torchhalo.effects.departures import Departures
from torchhalo.effects.stellar_mass import StellarMass
from torchhalo.errors import InputError, some
from torchhalo.inference.choice import Choice
from torchhalo.inference.parameters import parameters_of
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.priors import Prior
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import renumber, runs, segment_range
from torchhalo.observe.effect import Effect
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.face_value import FaceValue
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected, nodes_per_tracer
from torchhalo.observe.selection.windows import check_selection
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.mass_model import MassModel

_CHUNK_NODES = 1_000_000
_NODES_PER_HALO = 8  # what a halo costs besides its tracers
_RELAXED_NODE = 8  # what a node costs with its basis, in nodes of a rigid template


@dataclass(frozen=True)
class Chunk:
    halos: Tensor | slice
    rows: tuple[Tensor | slice, ...]  # of each population's table
    tables: tuple[Tracers, ...]  # those rows
    selected: tuple[Selected, ...]
    posterior: Posterior


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A model with one table for each population, checked against each other."""

    tables: Sequence[Tracers]
    populations: Sequence[Population]
    options: Options  # with all of the model's effects, whether or not they apply
    priors: Sequence[Prior]
    rigid: bool = False  # whether a fit must keep to its template
    tabulated: bool = False  # whether to use a template's tables even where they are not exact
    choice: Choice | None = None  # by default, each population's own template
    halos: Tensor | None = None  # where a part's halos and rows are in the whole
    rows: Sequence[Tensor] | None = None
    inherited: tuple[Effect, ...] | None = None  # the whole's effects, so all share its parameters

    def __post_init__(self) -> None:
        if len(self.tables) != len(self.populations):
            raise InputError(
                f"the model has {len(self.populations)} population(s), but got "
                f"{len(self.tables)} table(s); give one each, in the same order."
            )
        for table, population in zip(self.tables, self.populations, strict=True):
            if self.halos is not None:  # a part of a problem that has been checked
                return
            check_selection(population.selection, table)
            if len(table) == 0 and len(self.tables) == 1:
                raise InputError("no tracers are left to fit.")
            if table is not self.tables[0] and list(table.labels or ()) != list(self.labels or ()):
                odd = set(table.labels or ()) ^ set(self.labels or ())
                raise InputError(
                    "the populations must list the same halos in the same order, but "
                    f"{table.origin.source or 'a later table'} differs from the first"
                    + (
                        f" in {some(sorted(map(str, odd)))}. Fit those halos apart."
                        if odd
                        else ". Sort both."
                    )
                )

    @property
    def labels(self) -> Sequence[object] | None:
        return self.tables[0].labels

    @property
    def n_halos(self) -> int:
        return self.tables[0].n_halos

    @functools.cached_property
    def cosmology(self) -> Cosmology:
        """The model's, with a redshift for each halo if a table has the column `host_redshift`."""
        cosmology = self.options.cosmology
        table = next((table for table in self.tables if "host_redshift" in table), None)
        if table is None:
            return cosmology
        given = table.get("host_redshift", cosmology.redshift).detach()
        low, high = segment_range(given, table.halo, self.n_halos)
        if (high > low).any():
            raise InputError("host_redshift must be the same for all the rows of a halo.")
        return replace(cosmology, redshift=high.nan_to_num(cosmology.redshift))

    @functools.cached_property
    def own_options(self) -> list[Options]:
        """Each population's options, with only the effects that act on it."""
        found = []
        for k, (table, own) in enumerate(zip(self.tables, self.populations, strict=True)):
            effects = list(self.options.effects)
            if not self.rigid and table.frame != "projected":
                unknown = own.selection.has_unknown_completeness
                effects.append(Departures(k, unknown, self.options.mass_model.is_bare_nfw))
            acting = tuple(effect for effect in effects if _acts(effect, table, own))
            found.append(replace(self.options, effects=acting))
        return found

    @functools.cached_property
    def effects(self) -> tuple[Effect, ...]:
        """Those that act on some population."""
        if self.inherited is not None:
            return self.inherited
        used = [effect for options in self.own_options for effect in options.effects]
        given = tuple(effect for effect in self.options.effects if effect in used)
        return given + tuple(effect for effect in used if isinstance(effect, Departures))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return parameters_of(self.options.mass_model, self.effects)

    def nothing_inside(self) -> InputError:
        table, options = self.tables[0], self.options
        radius = FaceValue.of(table, options.sun, options.pm_error_floor).radius
        source = f"{table.origin.source}: " if table.origin.source else ""
        return InputError(
            f"{source}no tracer lies in the window: their radii run from {radius.min():.4g} to "
            f"{radius.max():.4g} kpc. Check the units, and set rmin and rmax to match."
        )

    def choosing(self, choice: Choice | None) -> "Problem":
        return replace(self, choice=choice)

    @property
    def departing(self) -> list[bool]:
        """Whether each population has a template, and may depart from it."""
        return [options.reshaped for options in self.own_options]

    def for_screening(self) -> "Problem":
        """The quickest model of the same tables: the paper's, in bare NFW."""
        projected = any(table.frame == "projected" for table in self.tables)
        effects = tuple(
            effect
            for effect in self.options.effects
            if isinstance(effect, StellarMass) or (projected and not effect.leaves_template)
        )
        options = replace(
            self.options, effects=effects, mass_model=MassModel(self.options.cosmology)
        )
        priors = [self.populations[0].template.info.concentration]
        return replace(self, options=options, priors=priors, rigid=True, tabulated=True)

    def groups(self, among: Tensor | None = None) -> Iterator["Problem"]:
        """A problem without a choice for each set of halos that share theirs, within a mask."""
        if self.choice is None:
            yield self if among is None else self._part(among, self.populations)
            return
        for halos, populations in self.choice.groups(self.populations, among):
            yield self._part(halos, populations)

    def whole(self) -> Chunk:
        """All halos at once, under the populations' own templates."""
        return next(self._chunks([0, self.n_halos]))

    def chunks(self, among: Tensor | None = None) -> Iterator[Chunk]:
        """Runs of halos of about equal cost. A huge halo adds nothing to the cost of the others."""
        for group in self.groups(among):
            costs = map(_cost, group.tables, group.populations, group.own_options)
            cost = torch.stack(list(costs)).sum(0) + _NODES_PER_HALO
            first = runs([(cost.cumsum(0) - cost) // _CHUNK_NODES])[1]
            yield from group._chunks([*first.tolist(), group.n_halos])

    def _part(self, halos: Tensor, populations: Sequence[Population]) -> "Problem":
        # The prior "mc" follows the template.
        own, new = (one[0].template.info.concentration for one in (self.populations, populations))
        priors = [new if prior is own else prior for prior in self.priors]
        part = replace(
            self, populations=populations, priors=priors, choice=None, inherited=self.effects
        )
        if halos.all():
            return part
        rows, tables = zip(*(_rows_of(table, halos) for table in self.tables), strict=True)
        return replace(part, tables=tables, halos=halos.nonzero().flatten(), rows=rows)

    def _chunks(self, edges: list[int]) -> Iterator[Chunk]:
        ranges = zip(*(halo_ranges(table, edges) for table in self.tables), strict=True)
        for start, stop, parts in zip(edges, edges[1:], ranges, strict=False):
            halos: Tensor | slice = slice(start, stop)
            rows, tables = zip(*parts, strict=True)
            mass_model = replace(self.options.mass_model, cosmology=self.cosmology)
            mass_model = mass_model.map(operator.itemgetter(halos))
            if self.halos is not None and self.rows is not None:
                halos, rows = self.halos[halos], tuple(map(operator.getitem, self.rows, rows))
            selected = tuple(
                Selected.of(part, population, replace(options, mass_model=mass_model), halos)
                for part, population, options in zip(
                    tables, self.populations, self.own_options, strict=True
                )
            )
            posterior = Posterior(
                parameters=self.parameters,
                likelihoods=tuple(map(self._likelihood, selected)),
                priors=self.priors,
                effects=self.effects,
                mass_model=mass_model,
                n_tracers=torch.stack([one.count for one in selected]).sum(0),
                constants=self._constants(selected),
            )
            yield Chunk(halos, rows, tables, selected, posterior)

    def _likelihood(self, selected: Selected) -> Likelihood:
        quick = self.tabulated and selected.population.freedom != Freedom.FREE
        return (
            selected.likelihood() if quick or selected.options.reshaped else likelihood_of(selected)
        )

    def _constants(self, selected: Sequence[Selected]) -> dict[str, Tensor]:
        """An effect that acts on none of these DFs still has its prior, which may need some."""
        acting = [effect for one in selected for effect in one.options.effects]
        idle = [effect for effect in self.effects if effect.parameters and effect not in acting]
        parts = [effect.constants(selected[0]) for effect in idle]
        parts += [one.constants() for one in selected]
        return {name: x for part in parts for name, x in part.items()}


def _rows_of(table: Tracers, halos: Tensor) -> tuple[Tensor, Tracers]:
    """The rows of the halos in a mask, and their tracers with those halos numbered from 0."""
    rows = halos[table.halo].nonzero().flatten()
    part = table.select(rows)
    part.halo, part.labels, part.faults = renumber(halos)[part.halo], range(int(halos.sum())), {}
    return rows, part


def _acts(effect: Effect, table: Tracers, population: Population) -> bool:
    if effect.refines_template and population.freedom == Freedom.FREE:
        return False
    return effect.applies(table, population.template)


def _cost(table: Tracers, population: Population, options: Options) -> Tensor:
    """Roughly how many nodes each halo's likelihood will hold."""
    count = torch.bincount(table.halo, minlength=table.n_halos)
    cost = count * nodes_per_tracer(table, population, options)
    if options.reshaped or is_tabulated(population, options):
        return cost
    own_windows = population.selection.depth is not None or "host_property" in table
    return _RELAXED_NODE * (
        cost + 3 * count + nodes_per_halo(count) * (count if own_windows else 1)
    )
