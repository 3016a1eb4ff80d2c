"""Join a model to tables, whole or in chunks of halos that keep memory bounded."""

import functools
import operator
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers, halo_ranges
from torchhalo.df.base import DF
from torchhalo.df.free import FreeDF, MassOffset, offset_width
from torchhalo.df.rigid import RigidDF
from torchhalo.df.stretched import StretchedDF
from torchhalo.effects.stellar_mass import StellarMass
from torchhalo.errors import InputError, some
from torchhalo.inference.choice import Choice
from torchhalo.inference.parameters import parameters_of
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.priors import Prior
from torchhalo.inference.start import starting_point
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import renumber, runs, segment_range
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.nodes.face_value import FaceValue
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.windows import check_selection
from torchhalo.physics.cosmology import Cosmology

_CHUNK_NODES = 1_000_000
_NODES_PER_HALO = 8  # what a halo costs besides its tracers


@dataclass(frozen=True)
class Chunk:
    halos: Tensor | slice
    rows: tuple[Tensor | slice, ...]  # of each population's table
    tables: tuple[Tracers, ...]  # those rows
    selected: tuple[Selected, ...]
    dfs: tuple[DF, ...]
    posterior: Posterior
    start: Tensor  # [halos, parameters], from a first look at the data; NaN where there are none

    @property
    def stretched(self) -> list[tuple[int, StretchedDF]]:
        """The populations that have the default DF, each with its place."""
        return [(k, df) for k, df in enumerate(self.dfs) if isinstance(df, StretchedDF)]

    @property
    def guess(self) -> Values:
        """`start` by name, with the posterior's constants."""
        return self.posterior.named(_finite(self.start, self.posterior.parameters))

    def with_posterior(self, posterior: Posterior) -> "Chunk":
        """For one in some of the same parameters."""
        places = list(map(self.posterior.parameters.index, posterior.parameters))
        return replace(self, posterior=posterior, start=self.start[:, places])

    def unseen_variance(self, population: int) -> Tensor:
        """[halos], in dex^2. Populations share the offset, so each may count only for its part."""
        selected = self.selected[population]
        variance = self.dfs[population].unseen_variance(selected, self.guess["lg_m200"])
        return variance * self.posterior.n_tracers.clamp(min=1) / selected.count.clamp(min=1)


@dataclass(frozen=True, kw_only=True)
class Problem:
    """A model with one table for each population, checked against each other."""

    tables: Sequence[Tracers]
    populations: Sequence[Population]
    options: Options  # with all of the model's effects, whether or not they apply
    priors: Sequence[Prior]
    rigid: bool = False  # whether a fit must keep to its template
    choice: Choice | None = None  # by default, each population's own template
    halos: Tensor | None = None  # where a part's halos and rows are in the whole
    rows: Sequence[Tensor] | None = None
    inherited: tuple[Effect, ...] | None = None  # the whole's, so that all share its parameters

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
    def is_rigid(self) -> bool:
        """Whether the model leaves out what no data can show. A free population brings it in."""
        return all(isinstance(df, RigidDF) for df in self.dfs)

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
    def dfs(self) -> tuple[DF, ...]:
        found: list[DF] = []
        for k, (table, own) in enumerate(zip(self.tables, self.populations, strict=True)):
            if own.freedom == Freedom.FREE:
                found.append(FreeDF(own.template))
            elif self.rigid:
                found.append(RigidDF(own.template))
            else:
                mstar = StellarMass().applies(table, own.template)
                found.append(StretchedDF.of(k, own, table.frame, mstar, self.options.depth))
        return tuple(found)

    @functools.cached_property
    def own_options(self) -> list[Options]:
        """Each population's options, with its DF's effects and the model's that act on it."""
        found = []
        for df, table in zip(self.dfs, self.tables, strict=True):
            given = (
                e for e in self.options.effects if df.takes(e) and e.applies(table, df.template)
            )
            found.append(replace(self.options, effects=(*df.effects, *given)))
        return found

    @functools.cached_property
    def effects(self) -> tuple[Effect, ...]:
        """Those that act on some population: the model's, and then the DFs' own."""
        used = [effect for options in self.own_options for effect in options.effects]
        given = tuple(effect for effect in self.options.effects if effect in used)
        given = given if self.inherited is None else self.inherited
        return (*given, *dict.fromkeys(effect for df in self.dfs for effect in df.effects))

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
            parts = zip(group.dfs, group.tables, group.populations, group.own_options, strict=True)
            costs = (df.cost(table, own, options) for df, table, own, options in parts)
            cost = torch.stack(list(costs)).sum(0) + _NODES_PER_HALO
            cost_before = cost.cumsum(0) - cost
            _, first = runs([cost_before // _CHUNK_NODES])
            yield from group._chunks([*first.tolist(), group.n_halos])

    def _part(self, halos: Tensor, populations: Sequence[Population]) -> "Problem":
        # The prior "mc" follows the template.
        own, new = (one[0].template.info.concentration for one in (self.populations, populations))
        priors = [new if prior is own else prior for prior in self.priors]
        given = tuple(effect for effect in self.effects if effect in self.options.effects)
        part = replace(self, populations=populations, priors=priors, choice=None, inherited=given)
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
            constants, first = self._constants(selected), starting_point(selected, self.parameters)
            names = (parameter.name for parameter in self.parameters)
            guess = constants | dict(zip(names, _finite(first, self.parameters).T, strict=True))
            pairs = zip(self.dfs, selected, strict=True)
            posterior = Posterior(
                parameters=self.parameters,
                likelihoods=tuple(df.likelihood(one, guess) for df, one in pairs),
                priors=self.priors,
                effects=self.effects,
                mass_model=mass_model,
                n_tracers=torch.stack([one.count for one in selected]).sum(0),
                constants=constants,
            )
            yield Chunk(halos, rows, tables, selected, self.dfs, posterior, first)

    def _constants(self, selected: Sequence[Selected]) -> dict[str, Tensor]:
        """An effect that acts on none of these DFs still has its prior, which may need some."""
        acting = [effect for one in selected for effect in one.options.effects]
        idle = [effect for effect in self.effects if effect.parameters and effect not in acting]
        parts = [effect.constants(selected[0]) for effect in idle]
        parts += [one.constants() for one in selected]
        parts += [offset_width(self.dfs, selected)] if MassOffset() in acting else []
        return {name: x for part in parts for name, x in part.items()}


def _finite(start: Tensor, parameters: Sequence[Parameter]) -> Tensor:
    """A halo with no tracers takes any values, so that it spoils no other's gradient."""
    usual = start.new_tensor([12.0, 1.0, *(parameter.start for parameter in parameters[2:])])
    return start.where(start.isfinite(), usual)


def _rows_of(table: Tracers, halos: Tensor) -> tuple[Tensor, Tracers]:
    """The rows of the halos in a mask, and their tracers with those halos numbered from 0."""
    rows = halos[table.halo].nonzero().flatten()
    part = table.select(rows)
    part.halo, part.labels, part.faults = renumber(halos)[part.halo], range(int(halos.sum())), {}
    return rows, part
