"""What the fits of a batch have found."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchhalo.effects.moving_centre import NAMES as CENTRE
from torchhalo.inference.checks.diagnose import diagnose_halos, diagnose_tracers
from torchhalo.inference.checks.verdicts import check_halos
from torchhalo.inference.choice import Choice
from torchhalo.inference.problem import Chunk, Problem
from torchhalo.inference.record import tables_of
from torchhalo.inference.solution import Solution

Columns = dict[str, Tensor]
# In v_s^2. Projected fits also give their density's slope as a `tilt`: a factor exp(-tilt E) on f.
_ENERGY_PER_LOG_RADIUS = 0.2


@dataclass
class Findings:
    problem: Problem
    choice: Choice
    per_halo: Columns = field(default_factory=dict)
    per_tracer: list[Columns] = field(default_factory=list)
    from_data: set[str] = field(default_factory=set)  # the limits that nobody gave
    dfs: list[tuple[str, Columns]] = field(default_factory=list)  # see `tables_of`

    def __post_init__(self) -> None:
        self.per_tracer = [{} for _ in self.problem.tables]

    @torch.no_grad()
    def keep(self, solution: Solution, found: Columns, wins: Tensor | None = None) -> None:
        """Store what `examine` gave, for all of a chunk's halos or those in a mask."""
        chunk = solution.chunk
        halos = torch.arange(self.problem.n_halos, device=found["params"].device)[chunk.halos]
        self.dfs += tables_of(solution, halos, wins)
        _store(self.per_halo, self.problem.n_halos, chunk.halos, found, wins)
        for k, table in enumerate(self.problem.tables):
            rows = None if wins is None else wins[chunk.tables[k].halo]
            own = diagnose_tracers(solution, k)
            _store(self.per_tracer[k], len(table), chunk.rows[k], own, rows)
            self.from_data.update(chunk.selected[k].windows.from_data)


@torch.no_grad()
def examine(solution: Solution) -> Columns:
    """A `Fit`'s fields for each halo. Names after "reported/" go to its `marginalized`."""
    chunk, found = solution.chunk, diagnose_halos(solution) | check_halos(solution)
    if solution.total is None:
        return found | {"added_variance": _added_variance(chunk, found["params"][:, 0])}
    size = 2 + len(chunk.posterior.mass_model.parameters)
    found["added_covariance"] = (solution.total - solution.best.covariance)[:, :size, :size]
    if solution.steady is not None:
        found["lg_m200_steady"], found["lg_m200_steady_err"] = solution.steady.to(chunk.start).T
    return found | {f"reported/{name}": x for name, x in _reported(solution).items()}


def _added_variance(chunk: Chunk, lg_m200: Tensor) -> Tensor:
    """[halos, 2]: what a rigid fit's total errors add in lg M and lg c, by the tracers' numbers."""
    each = []
    for df, selected in zip(chunk.dfs, chunk.selected, strict=True):
        info, in_mass = df.template.info, df.unseen_variance(selected, lg_m200.nan_to_num(12.0))
        scatter = info.projected_scatter if selected.core else info.scatter
        each.append(torch.stack([in_mass, 0 * in_mass + (scatter.lg_c if scatter else 0) ** 2], -1))
    count = torch.stack([one.count for one in chunk.selected]).to(lg_m200)[..., None] + 1e-3
    return (torch.stack(each) * count).sum(0) / count.sum(0)


def _reported(solution: Solution) -> Columns:
    """Departures from the template in the fitted halo, and what was found beside the climb."""
    chunk, found = solution.chunk, Columns()
    for (k, df), described in zip(chunk.stretched, solution.described, strict=True):
        names = (parameter.name for parameter in df.stretch.parameters)
        found |= zip(names, described.departures.T, strict=True)
        fixed = chunk.posterior.likelihoods[k].fixed
        centre = (name + end for name in CENTRE for end in ("", "_err") if name in fixed)
        found = {name: fixed[name].detach() for name in centre} | found
        if df.stretch.depth is not None and "tilt" not in found:
            slope = chunk.posterior.parameters.index(df.stretch.parameters[3])
            found["tilt"] = -described.departures[:, 3] / _ENERGY_PER_LOG_RADIUS
            found["tilt_err"] = (
                solution.best.covariance[:, slope, slope].sqrt() / _ENERGY_PER_LOG_RADIUS
            )
    return found


def _store(
    whole: Columns, size: int, at: Tensor | slice, part: Mapping[str, Tensor], only: Tensor | None
) -> None:
    for name, values in part.items():
        if name not in whole:
            whole[name] = values.new_zeros(size, *values.shape[1:])
        if only is not None:
            values = values.where(only.view(-1, *[1] * (values.ndim - 1)), whole[name][at])
        whole[name][at] = values
