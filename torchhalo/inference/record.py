"""What a fit keeps of its DFs: a table for each form, with a row for each DF of a population.

A row holds its `halo`, its `population`, its `share` of the posterior, and the `mean` and the
`covariance` of the halo's parameters followed by its own. A halo with several likely DFs has a row
for each, and a free DF's many coefficients take room only where there is one.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.df.relaxed.nodes import _top_speed
from torchhalo.df.relaxed.sightlines.grid import TOP
from torchhalo.effects.departures import Departures
from torchhalo.effects.tilt import Tilt
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.segments import segment_range, segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Likelihood, state_of
from torchhalo.observe.selected import Selected
from torchhalo.templates.library import load_template

Table = dict[str, Tensor]
Record = Mapping[str, Tensor]  # by "form/column"

#: The column `template` counts these, which a fit may weigh though it names another. It is -1 for
#: the one that the fit names.
SHIPPED = ("elvis", "galaxies", "subhalos")
_LEAST_SHARE = 1e-3


def tables_of(
    chunk: Chunk, found: Table, halos: Tensor, log_weight: Tensor
) -> Iterator[tuple[str, Table]]:
    """The form and the rows of each population, from the `params` and `covariance` of one DF."""
    posterior, x = chunk.posterior, found["params"].detach()
    values, in_halo = posterior.named(x), range(2 + len(posterior.mass_model.parameters))
    # A parameter that is held at its bound has no variance, but a fit that failed has no bands.
    covariance = found["covariance"].detach().nan_to_num()
    covariance = covariance.where(found["converged"][:, None, None], torch.nan)
    for k, selected in enumerate(chunk.selected):
        likelihood, free = posterior.likelihoods[k], {}
        kept = (selected.count > 0) & (log_weight > -torch.inf)
        own = [e for e in likelihood.effects if isinstance(e, Departures | Tilt)]
        table = {"halo": halos.int(), "log_weight": log_weight.detach().double()}
        table |= {"population": torch.full_like(halos, k, dtype=torch.int16)} | _place(selected)
        if selected.population.freedom == Freedom.FREE:
            assert isinstance(likelihood, RelaxedLikelihood)
            form, own = "free", []
            if not kept.any():
                continue
            free = vars(likelihood.select(kept).fitted({n: v[kept] for n, v in values.items()}))
            speed = getattr(likelihood, "speed", None)
            table["top_speed"] = _top_speed(selected).double() if speed is None else TOP * speed
        elif isinstance(likelihood, RelaxedLikelihood):
            form = "shifted"
        elif selected.options.reshaped:
            form = "departed"
            table |= Departures().constants(selected)
        else:
            form = "tilted" if own else "rigid"
        if form != "free":
            table |= _units(likelihood, values, len(x))
        places = [*in_halo, *(posterior.parameters.index(p) for e in own for p in e.parameters)]
        table |= {"mean": x[:, places], "covariance": covariance[:, places][:, :, places]}
        # Populations of one fit may differ in whether they have a tilt.
        yield f"{form}-{len(places)}", {name: column[kept] for name, column in table.items()} | free


def unless_negligible(log_weight: Tensor, highest: Tensor) -> Tensor:
    """Minus infinity where a DF is too unlikely beside the best to be worth its record."""
    return log_weight.masked_fill(log_weight < highest + math.log(_LEAST_SHARE), -torch.inf)


def joined(tables: Sequence[tuple[str, Table]], n_halos: int, n_populations: int) -> Record:
    """Weights become shares, and DFs of next to none are left out."""
    if not tables:
        return {}
    key = torch.cat([t["halo"].long() * n_populations + t["population"] for _, t in tables])
    weight, size = torch.cat([t["log_weight"] for _, t in tables]), n_halos * n_populations
    top = weight.new_zeros(size).scatter_reduce(0, key, weight, "amax", include_self=False)
    share = (weight - top[key]).exp()
    share = share * (share > _LEAST_SHARE)
    share = share / torch.zeros_like(top).index_add(0, key, share)[key]
    parts: dict[str, list[Tensor]] = {}
    sizes = [len(table["halo"]) for _, table in tables]
    for (form, table), own in zip(tables, share.split(sizes), strict=True):
        if len(kept := (own > 0).nonzero().flatten()):
            for name, column in (table | {"share": own}).items():
                if name != "log_weight":
                    parts.setdefault(f"{form}/{name}", []).append(column[kept])
    return {name: torch.cat(columns) for name, columns in parts.items()}


def by_form(record: Record) -> dict[str, Table]:
    tables: dict[str, Table] = {}
    for key, column in record.items():
        form, name = key.split("/")
        tables.setdefault(form, {})[name] = column
    return tables


def of_halos(record: Record, chosen: Sequence[int]) -> Record:
    """That of the halos at these places, numbered in their new order."""
    found: Table = {}
    for form, table in by_form(record).items():
        halo, order = table["halo"].sort(stable=True)
        wanted = halo.new_tensor(chosen)
        first, last = (torch.searchsorted(halo, wanted, right=end) for end in (False, True))
        count = last - first
        new = torch.repeat_interleave(count)
        rows = order[torch.arange(len(new)).to(new) + (last - count.cumsum(0))[new]]
        part = {name: column[rows] for name, column in table.items()} | {"halo": new.int()}
        found |= {f"{form}/{name}": column for name, column in part.items() if len(rows)}
    return found


def _place(selected: Selected) -> Table:
    """Which template the tracers follow, and where they lie."""
    population, like = selected.population, selected.radius.detach()
    radius, halo, size = selected.observed.radius.detach(), selected.tracers.halo, len(like)
    nearest, farthest = segment_range(radius, halo, size)
    limits = selected.windows.per_halo
    template, projected = population.template, selected.tracers.frame == "projected"
    name = template.info.name
    shipped = SHIPPED.index(name) if name in SHIPPED and template is load_template(name) else -1
    depth = math.inf if population.freedom == Freedom.FREE else template.info.depth
    inner, outer = (
        segment_range(selected.limit(name), halo, size)[end]
        if name in selected.windows.per_row
        else limits[name]
        for end, name in enumerate(("rmin", "rmax"))
    )
    return {
        "template": torch.full_like(like, shipped, dtype=torch.int8),
        "radius": like,
        "inner": inner.detach().maximum(nearest / 5).maximum(1e-4 * like),
        "outer": outer.detach().minimum(5 * farthest),
        "depth": torch.full_like(
            like, (selected.options.depth or depth) if projected else math.nan, dtype=torch.float64
        ),
    }


def _units(likelihood: Likelihood, values: Mapping[str, Tensor], size: int) -> Table:
    """How far effects move the template's ln units, on average over each halo's tracers."""
    halo, rest = likelihood.host_halos(values)
    own = tuple(effect for effect in likelihood.effects if isinstance(effect, Departures))
    whole, plain = (state_of(halo, rest, likelihood.template, e) for e in (likelihood.effects, own))
    rows, of_rows = likelihood.normalizer.per_row, likelihood.halo_of_rows(likelihood.normalizer)
    count = segment_sum(rows["count"], of_rows, size)
    moved = {name: (whole[name] - plain[name])[rows["host"]] for name in ("log_r_s", "log_v_s")}
    return {k: segment_sum(x * rows["count"], of_rows, size) / count for k, x in moved.items()}
