"""What a fit keeps of its DFs: a table for each form, with a row for each population of a halo.

A row holds its `halo`, its `population`, and the `mean` and the `covariance` of the halo's
parameters followed by its own. Its `share` of the posterior is 1, but in files of version 3.
"""

import math
from collections.abc import Iterator, Mapping, Sequence

import torch
from torch import Tensor

from torchhalo.df.free import FreeDF, MassOffset
from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.df.relaxed.nodes import _top_speed
from torchhalo.df.relaxed.sightlines.grid import TOP
from torchhalo.df.stretched import StretchedDF
from torchhalo.inference.solution import Solution
from torchhalo.numerics.segments import segment_range
from torchhalo.observe.likelihood import unit_offsets
from torchhalo.observe.selected import Selected
from torchhalo.templates.trends import trends_of

Table = dict[str, Tensor]
Record = Mapping[str, Tensor]  # by "form/column"


def tables_of(
    solution: Solution, halos: Tensor, wins: Tensor | None
) -> Iterator[tuple[str, Table]]:
    """The form and the rows of each population, for the halos that `wins` or else for all."""
    chunk, x = solution.chunk, solution.best.x.detach()
    posterior, values = chunk.posterior, chunk.posterior.named(x)
    # A parameter that is held at its bound has no variance, but a fit that failed has no bands.
    covariance = solution.best.covariance.detach().nan_to_num()
    covariance = covariance.where(solution.best.converged[:, None, None], torch.nan)
    for k, (df, selected) in enumerate(zip(chunk.dfs, chunk.selected, strict=True)):
        likelihood, places = (
            posterior.likelihoods[k],
            [*range(2 + len(posterior.mass_model.parameters))],
        )
        if not (kept := (selected.count > 0) & (True if wins is None else wins)).any():
            continue
        table, whole, mean = _place(selected, isinstance(df, FreeDF)), Table(), x
        if isinstance(df, StretchedDF):
            form, depth, fixed = "stretched", df.stretch.depth, likelihood.fixed
            places += map(posterior.parameters.index, df.stretch.parameters)
            trends = trends_of(df.template, depth)
            table["radius"] = fixed["log_radius"].exp()
            table["log_r_s"] = fixed["log_radius"] - trends.log_pivot
            table["log_v_s"] = fixed["log_dispersion"] - trends.at_pivot[0]
            if depth is not None:  # it was counted in the template's own R200
                ratio = (
                    df.template.info.typical_r200
                    * table["log_r_s"].exp()
                    / posterior.mass_model.at(x).r200
                )
                form, table["depth"] = "projected", table["depth"] * ratio
        elif isinstance(df, FreeDF):
            assert isinstance(likelihood, RelaxedLikelihood)
            form, mean = "free", x.clone()
            mean[:, 0] = MassOffset().host_values(values)["lg_m200"]
            whole = vars(likelihood.select(kept).fitted({n: v[kept] for n, v in values.items()}))
            speed = getattr(likelihood, "speed", None)
            table["top_speed"] = _top_speed(selected).double() if speed is None else TOP * speed
        else:
            form = "shifted" if isinstance(likelihood, RelaxedLikelihood) else "rigid"
            table["log_r_s"], table["log_v_s"] = unit_offsets(likelihood, values)
        table |= {"halo": halos.int(), "population": torch.full_like(halos, k, dtype=torch.int16)}
        table |= {"mean": mean[:, places], "covariance": covariance[:, places][:, :, places]}
        yield form, {name: column.detach()[kept] for name, column in table.items()} | whole


def joined(tables: Sequence[tuple[str, Table]], n_halos: int, n_populations: int) -> Record:
    """A later row takes the place of an earlier one of the same halo and population."""
    parts: dict[str, list[Tensor]] = {}
    taken = torch.zeros(n_halos * n_populations, dtype=torch.bool, device="cpu")
    for form, table in reversed(tables):
        key = table["halo"].long() * n_populations + table["population"]
        taken = taken.to(key.device)
        fresh = (~taken[key]).nonzero().flatten()
        taken[key] = True
        for name, column in (table | {"share": torch.ones_like(table["outer"])}).items():
            parts.setdefault(f"{form}/{name}", []).insert(0, column[fresh])
    return {name: torch.cat(columns) for name, columns in parts.items() if sum(map(len, columns))}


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


def _place(selected: Selected, free: bool) -> Table:
    """Where the tracers lie."""
    like = selected.radius.detach()
    radius, halo, size = selected.observed.radius.detach(), selected.tracers.halo, len(like)
    nearest, farthest = segment_range(radius, halo, size)
    limits = selected.windows.per_halo
    projected = selected.tracers.frame == "projected"
    depth = math.inf if free else selected.population.template.info.depth
    inner, outer = (
        segment_range(selected.limit(name), halo, size)[end]
        if name in selected.windows.per_row
        else limits[name]
        for end, name in enumerate(("rmin", "rmax"))
    )
    return {
        "radius": like,
        "inner": inner.detach().maximum(nearest / 5).maximum(1e-4 * like),
        "outer": outer.detach().minimum(5 * farthest),
        "depth": torch.full_like(
            like, (selected.options.depth or depth) if projected else math.nan, dtype=torch.float64
        ),
    }
