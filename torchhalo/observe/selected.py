"""From a table to its likelihood: all that depends on the data alone is computed here, once."""

import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError, some
from torchhalo.numerics.segments import runs, segment_range, segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.hosts import Hosts
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.budget import likely_nodes
from torchhalo.observe.nodes.face_value import FaceValue
from torchhalo.observe.nodes.projected import PROJECTED_NODES, Members, by_error, projected_terms
from torchhalo.observe.nodes.spatial import spatial_terms
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selection.core import Core, gaussian_velocities
from torchhalo.observe.selection.normalizer import projected_normalizer, spatial_normalizer
from torchhalo.observe.selection.windows import Windows, apply_selection
from torchhalo.observe.terms import Term
from torchhalo.physics import nfw

_REACH = 5.0  # times the farthest tracer: where a DF with departures ends, as the free one does
# From the limits and the halo of each selection to their normaliser, and rows with their terms.
Nodes = Callable[[dict[str, Tensor], Tensor], tuple[Term, Iterator[tuple[Tensor, Term]]]]


@dataclass(frozen=True)
class Selected:
    """The tracers of one population that lie inside their windows."""

    population: Population
    options: Options
    windows: Windows
    rows: Tensor  # where they are in the table
    tracers: Tracers
    observed: FaceValue
    count: Tensor  # [halos]
    n_cut: Tensor  # [halos]
    radius: Tensor  # [halos]: typical values, for starting points
    dispersion: Tensor  # [halos]
    core: Core | None = None  # of a projected table

    @classmethod
    def of(
        cls, tracers: Tracers, population: Population, options: Options, halos: Tensor | slice
    ) -> "Selected":
        observed = FaceValue.of(tracers, options.sun, options.pm_error_floor)
        radius = observed.radius
        windows = apply_selection(population.selection, tracers, radius, halos, options.outsiders)
        for effect in options.effects:
            for rows, flag in effect.strangers(tracers, options):
                flags = windows.flags.masked_fill(rows & windows.inside, flag)
                windows = replace(windows, inside=windows.inside & ~rows, flags=flags)
        core = None
        if tracers.frame == "projected":
            core = Core.of(tracers, windows.inside, options.cosmology.hubble_rate)
            windows = core.narrow(windows, tracers) if options.outsiders else windows
        rows = windows.inside.nonzero().flatten()
        if tracers.frame == "cartesian" and (central := windows.inside & (radius == 0)).any():
            raise InputError(
                f"{some(tracers.describe(central))} lies at the very centre: is it the host "
                "itself? Remove it, or give an rmin above zero."
            )
        count = given = torch.bincount(tracers.halo, minlength=tracers.n_halos)
        if len(rows) < len(tracers):
            tracers, observed = tracers.select(rows), observed.select(rows)
            count = torch.bincount(tracers.halo, minlength=tracers.n_halos)
        if options.mass_model.baryons is not None and len(rows):
            options.mass_model.baryons.check_covers(*map(float, observed.radius.detach().aminmax()))
        usual = observed.without_outliers(tracers.halo, count) if options.stretched else observed
        typical = usual.typical(tracers.halo, count, options.cosmology)
        typical = typical if core is None else (typical[0], core.dispersion)
        counts = (count, given - count)
        return cls(population, options, windows, rows, tracers, observed, *counts, *typical, core)

    def constants(self) -> dict[str, Tensor]:
        """What the effects take from the data, each [halos]."""
        return {k: x for effect in self.options.effects for k, x in effect.constants(self).items()}

    @functools.cached_property
    def speed_scale(self) -> Tensor:
        """[halos]: a dispersion to integrate over velocities with. Too high is better than too low.

        A few tracers can all be slow by chance, so the template's own hosts then set a floor.
        """
        if self.population.freedom != Freedom.RIGID:  # such a DF follows the tracers' own speeds
            return self.dispersion
        lg_m200 = self.radius.new_tensor(self.population.template.info.lg_m200_range).mean()
        cosmology = self.options.cosmology
        v200 = 10 * cosmology.hubble_rate * nfw.log_r200(lg_m200, cosmology).exp()
        known = segment_sum(self.observed.components, self.tracers.halo, len(self.count))
        return (self.dispersion**2 + v200**2 / (known + 1)).sqrt()

    @property
    def log_radius(self) -> Tensor:
        """[halos]: the mean ln r of the tracers. In projection, of those that move as members."""
        halo, size = self.tracers.halo, len(self.count)
        log_r = self.observed.radius.clamp(min=1e-6).log()
        if self.core is None:
            return segment_sum(log_r, halo, size) / self.count
        weight = self.core.membership(self.tracers)
        return segment_sum(weight * log_r, halo, size) / segment_sum(weight, halo, size)

    def limit(self, name: str, rows: Tensor | slice = slice(None)) -> Tensor:
        """rmin, rmax, vmax or depth of some of the tracers."""
        if name in self.windows.per_row:
            return self.windows.per_row[name][self.rows[rows]]
        return self.windows.per_halo[name][self.tracers.halo[rows]]

    def likelihood(self, nodes: Nodes | None = None) -> Likelihood:
        """`nodes` builds the normaliser and the terms, where the template's tables will not do."""
        tracers, options, windows = self.tracers, self.options, self.windows
        template, selection = self.population.template, self.population.selection
        stretched = options.stretched
        hosts, host = Hosts.of(tracers, [name for e in options.effects for name in e.host_columns])
        # Rows of a host with equal limits share one normalisation.
        shared, first = _equal_rows([host, *map(self.limit, windows.per_row)])
        noise = gaussian_velocities(tracers)[1] if tracers.frame == "projected" else None
        if noise is not None and noise.any():
            shared, first = by_error(shared, noise, self.limit("vmax"))
        # With unknown completeness a row is normalised at its own radius, here or by `Mixture`.
        alone = noise is not None and selection.has_unknown_completeness and not options.outsiders
        if alone := alone and nodes is None and not stretched:
            shared = first = torch.arange(len(host), device=host.device)
        count = torch.bincount(shared, minlength=len(first)).to(tracers.dtype)
        limits = {name: self.limit(name, first) for name in (*windows.per_halo, *windows.per_row)}
        limits["dispersion"] = self.speed_scale[tracers.halo[first]]
        dispersion = self.speed_scale.index_select(0, tracers.halo)
        per_row = {
            "host": host,
            "selection": shared,
            "row": torch.arange(len(host), device=host.device),
        }

        if noise is not None:
            limits["variance"] = segment_sum(noise, shared, len(first)) / count
        if nodes is not None:
            normalizer, terms = nodes(_columns(limits), tracers.halo[first])
        elif noise is not None:
            members = Members(options.depth or template.info.depth)
            normalizer = projected_normalizer(_columns(limits), selection, members, stretched)
            if alone:
                at_row = {"log_r": tracers["r_proj"].clamp(min=1e-3).log(), "variance": noise}
                normalizer = Term(members, _columns(at_row | {"vmax": limits["vmax"]}))
            terms = projected_terms(tracers, self.limit("vmax"), members, selection, stretched)
        else:
            if options.reshaped:  # its few nodes must lie where the tracers are
                farthest = segment_range(self.observed.radius, tracers.halo, len(self.count))[1]
                limits["rmax"] = limits["rmax"].minimum(_REACH * farthest[tracers.halo[first]])
            normalizer = spatial_normalizer(_columns(limits), selection, options)
            terms = spatial_terms(tracers, self.observed, dispersion, selection, options)

        located = tuple(
            replace(term, effects=options.effects).with_rows(
                **{k: x if len(rows) == len(x) else x[rows] for k, x in per_row.items()}
            )
            for rows, term in (terms if len(tracers) else ())
        )
        normalizer = replace(normalizer, effects=options.effects)
        normalizer = normalizer.with_rows(host=host[first], count=count)
        likelihood = Likelihood(
            template, located, normalizer, options.mass_model, options.effects, hosts
        )
        for effect in options.effects:
            likelihood = effect.prepare(likelihood, self)
        return likelihood


def nodes_per_tracer(tracers: Tracers, population: Population, options: Options) -> int | Tensor:
    """A generous guess at the size of a likelihood before it is built, for all halos or each."""
    selection = population.selection
    nodes: int | Tensor = PROJECTED_NODES if tracers.frame == "projected" else 1
    if tracers.frame == "heliocentric":
        nodes = likely_nodes(tracers, options.draws, dense=selection.phase_space is not None)
    own_windows = selection.depth is not None or "rmin" in tracers or "rmax" in tracers
    if selection.phase_space:
        radii, speeds, directions = selection.phase_space.nodes
        nodes += 100 + radii * speeds * directions // (1 if own_windows else 10)
    elif selection.completeness:
        nodes += 64 if own_windows else 8
    return nodes * (3 if options.vectors else 1)


def _equal_rows(columns: list[Tensor]) -> tuple[Tensor, Tensor]:
    """As `runs`, after sorting by the first column: a survey's rows are not in order of host."""
    if not (columns[0][1:] < columns[0][:-1]).any():
        return runs(columns)
    order = columns[0].argsort(stable=True)
    shared, first = runs([column[order] for column in columns])
    return shared[order.argsort()], order[first]


def _columns(limits: dict[str, Tensor]) -> dict[str, Tensor]:
    return {name: values[:, None] for name, values in limits.items()}
