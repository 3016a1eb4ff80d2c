"""Share a batch's halos among processes, and join what they find."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import torch
from torch import Tensor

from torchhalo.errors import InputError
from torchhalo.inference.choice import Choice
from torchhalo.inference.findings import Columns, Findings
from torchhalo.inference.problem import Problem
from torchhalo.templates.library import load_template

T = TypeVar("T")


class Team(Protocol):
    rank: int
    size: int

    def gather(self, own: T) -> list[T]:
        """What every process holds, in the order of their ranks."""


@dataclass(frozen=True)
class _Share:
    """What one process found for its own halos and their rows."""

    per_halo: Columns
    per_tracer: list[Columns]
    from_data: set[str]
    choice: Columns
    shipped: list[str]  # the templates in its choice after the populations' own
    dfs: list[tuple[str, Columns]]


def together(method: Callable[[Problem], Findings], problem: Problem, team: Team) -> Findings:
    """Every process must call this with the same problem, and gets the whole result."""
    owner = _owners(problem, team.size)
    own: _Share | InputError | None = None
    try:
        if (mine := owner == team.rank).any():
            own = _share_of(method(_keeping(problem, mine)), mine)
    except InputError as error:  # the others are waiting
        own = error
    whole = Findings(problem, Choice.of(problem.populations, problem.n_halos, owner.device))
    for rank, share in enumerate(team.gather(own)):
        if isinstance(share, InputError):
            raise share
        if share is not None:
            _add(whole, share, owner == rank)
    return whole


def _owners(problem: Problem, size: int) -> Tensor:
    """Each halo's process. They are dealt out from the richest down, which evens the work."""
    count = sum(torch.bincount(table.halo, minlength=problem.n_halos) for table in problem.tables)
    assert isinstance(count, Tensor)
    turn = count.argsort(descending=True, stable=True).argsort()
    # Effects switch on by what a table holds, so a share must be like the whole.
    for busy in range(min(size, int(count.count_nonzero())), 1, -1):
        parts = (_keeping(problem, turn % busy == rank) for rank in range(busy))
        if all(_effects(part) == _effects(problem) for part in parts):
            return turn % busy
    return torch.zeros_like(turn)


def _effects(problem: Problem) -> list[tuple]:
    return [options.effects for options in problem.own_options]


def _keeping(problem: Problem, halos: Tensor) -> Problem:
    """The other halos stay in the batch with no rows, so that each keeps its window."""
    return replace(problem, tables=[table.select(halos[table.halo]) for table in problem.tables])


def _share_of(found: Findings, halos: Tensor) -> _Share:
    def own(columns: Columns) -> Columns:
        return {name: x[halos].cpu() for name, x in columns.items()}

    per_tracer = [{name: x.cpu() for name, x in part.items()} for part in found.per_tracer]
    choice = own({"index": found.choice.index, "freedom": found.choice.freedom})
    shipped = [one.info.name for one in found.choice.templates[len(found.problem.populations) :]]
    dfs = [(form, {name: x.cpu() for name, x in table.items()}) for form, table in found.dfs]
    return _Share(own(found.per_halo), per_tracer, found.from_data, choice, shipped, dfs)


def _add(whole: Findings, share: _Share, halos: Tensor) -> None:
    problem, choice = whole.problem, whole.choice
    _fill(whole.per_halo, share.per_halo, halos)
    for columns, part, table in zip(
        whole.per_tracer, share.per_tracer, problem.tables, strict=True
    ):
        _fill(columns, part, halos[table.halo])
    whole.from_data |= share.from_data
    whole.dfs += [(form, {k: x.to(halos.device) for k, x in t.items()}) for form, t in share.dfs]
    # Each process has listed the templates in the order that it came to need them.
    index = torch.full_like(choice.index, -1)
    _fill({"index": index, "freedom": choice.freedom}, share.choice, halos)
    named = [population.template for population in problem.populations]
    for k, template in enumerate([*named, *map(load_template, share.shipped)]):
        choice = choice.with_template(template, index == k)
    whole.choice = choice


def _fill(whole: Columns, part: Columns, mask: Tensor) -> None:
    for name, values in part.items():
        if name not in whole:
            whole[name] = values.new_empty(len(mask), *values.shape[1:], device=mask.device)
        whole[name][mask] = values.to(mask.device)
