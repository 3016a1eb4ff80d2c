"""What the fits of a batch have found. Each halo keeps the checks of its likeliest DF."""

from collections.abc import Mapping
from dataclasses import dataclass, field

import torch
from torch import Tensor

from torchhalo.inference.checks.diagnose import diagnose_halos, diagnose_tracers
from torchhalo.inference.checks.verdicts import check_halos
from torchhalo.inference.choice import Choice
from torchhalo.inference.peaks import Peak
from torchhalo.inference.problem import Chunk, Problem
from torchhalo.inference.record import tables_of
from torchhalo.inference.scatter import added_variance

Columns = dict[str, Tensor]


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
    def keep(
        self,
        chunk: Chunk,
        found: Columns,
        wins: Tensor | None = None,
        log_weight: Tensor | None = None,
    ) -> None:
        """Store what `examine` gave, for all of a chunk's halos or those in a mask.

        A DF with a `log_weight` joins a halo's earlier ones. One without outweighs them all.
        """
        halos = torch.arange(self.problem.n_halos, device=found["params"].device)[chunk.halos]
        if log_weight is None:
            log_weight = torch.full_like(halos, 1000 * len(self.dfs), dtype=torch.float64)
            log_weight = log_weight if wins is None else log_weight.where(wins, -torch.inf)
        self.dfs += tables_of(chunk, found, halos, log_weight)
        _store(self.per_halo, self.problem.n_halos, chunk.halos, found, wins)
        for k, table in enumerate(self.problem.tables):
            rows = None if wins is None else wins[chunk.tables[k].halo]
            own = diagnose_tracers(chunk, k, found["params"])
            _store(self.per_tracer[k], len(table), chunk.rows[k], own, rows)
            self.from_data.update(chunk.selected[k].windows.from_data)


@torch.no_grad()
def examine(peak: Peak) -> Columns:
    """A `Fit`'s fields for each halo, were this its only DF."""
    chunk, best = peak.chunk, peak.estimate
    found = diagnose_halos(chunk, best) | check_halos(peak, best)
    return found | {"added_variance": added_variance(chunk, best)}


def _store(
    whole: Columns, size: int, at: Tensor | slice, part: Mapping[str, Tensor], only: Tensor | None
) -> None:
    for name, values in part.items():
        if name not in whole:
            whole[name] = values.new_zeros(size, *values.shape[1:])
        if only is not None:
            values = values.where(only.view(-1, *[1] * (values.ndim - 1)), whole[name][at])
        whole[name][at] = values
