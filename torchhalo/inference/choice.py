"""Which DF each halo's tracers are given: a template, and how far they may depart from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.numerics.segments import segment_range, segment_sum
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.nodes.face_value import FaceValue
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selection.windows import apply_selection
from torchhalo.templates.base import Template
from torchhalo.templates.library import load_template

GALAXIES, SUBHALOS, _CYLINDERS = "galaxies", "subhalos", "groups"
_WIDEST_MILKY_WAY = 350.0  # kpc: beyond such a window `galaxies` takes the place of `elvis`
_FAINTEST_GALAXY = 1e6  # Msun: the simulations behind `galaxies` resolve none below
# A template that was found to be adapted has the same likelihood as one that was not.
_DF = (Freedom.RIGID, Freedom.RIGID, Freedom.FREE)


@dataclass(frozen=True)
class Choice:
    templates: tuple[Template, ...]
    index: Tensor  # [halos, populations], into `templates`
    freedom: Tensor  # [halos, populations]; see `Freedom`

    @classmethod
    def of(cls, populations: Sequence[Population], n_halos: int, device: torch.device) -> "Choice":
        """Each population's own, for every halo."""
        own = [range(len(populations)), [one.freedom for one in populations]]
        index, freedom = torch.tensor(own, dtype=torch.int8, device=device)[:, None]
        templates = tuple(one.template for one in populations)
        return cls(templates, index.repeat(n_halos, 1), freedom.repeat(n_halos, 1))

    def with_template(self, template: Template, where: Tensor) -> "Choice":
        """`where` is a mask [halos, populations]."""
        templates = self.templates + (template,) * (template not in self.templates)
        index = self.index.masked_fill(where, templates.index(template))
        return replace(self, templates=templates, index=index)

    def with_freedom(self, freedom: Freedom, where: Tensor) -> "Choice":
        return replace(self, freedom=self.freedom.masked_fill(where, freedom))

    def differs(self, earlier: "Choice") -> Tensor:
        """Where the template is not that of the choice that this one was made from."""
        return self.index != earlier.index

    def where(self, halos: Tensor, earlier: "Choice") -> "Choice":
        """This for the halos in a mask, and for the others the choice that it was made from."""
        index = self.index.where(halos[:, None], earlier.index)
        return Choice(self.templates, index, self.freedom.where(halos[:, None], earlier.freedom))

    def compact(self) -> "Choice":
        """Without the templates that no halo uses."""
        used = torch.bincount(self.index.flatten(), minlength=len(self.templates)) > 0
        templates = tuple(t for t, kept in zip(self.templates, used.tolist(), strict=True) if kept)
        return Choice(
            templates, (used.cumsum(0) - 1).to(self.index)[self.index.long()], self.freedom
        )

    def groups(
        self, populations: Sequence[Population], among: Tensor | None = None
    ) -> Iterator[tuple[Tensor, list[Population]]]:
        """Masks of the halos that share a choice, each with its populations."""
        key = torch.cat([self.index, self.freedom], 1)
        left = torch.ones_like(key[:, 0], dtype=torch.bool) if among is None else among
        while left.any():
            first = key[left.byte().argmax()]
            same = left & (key == first).all(1)
            rows = zip(populations, *first.view(2, -1).tolist(), strict=True)
            yield same, [one.following(self.templates[k], _DF[f]) for one, k, f in rows]
            left = left & ~same


def from_columns(
    tables: Sequence[Tracers], populations: Sequence[Population], options: Options, rigid: bool
) -> tuple[Choice, Tensor]:
    """The templates that were named or that a table calls for, and where there is neither.

    There a rigid fit goes on to compare templates. Any other goes by the size of the window, so
    that no change in the rows makes a halo jump from one template to the other.
    """
    choice = Choice.of(populations, tables[0].n_halos, tables[0].device)
    undecided = torch.zeros_like(choice.index, dtype=torch.bool)
    for k, (table, population) in enumerate(zip(tables, populations, strict=True)):
        undecided[:, k] = population.automatic
        for name, halos in _known_tracers(table, options).items() if population.automatic else ():
            where = torch.zeros_like(undecided)
            where[:, k] = halos
            choice, undecided = choice.with_template(load_template(name), where), undecided & ~where
    if not rigid and undecided.any():
        reach = [
            _reach(table, one, options) for table, one in zip(tables, populations, strict=True)
        ]
        wide = torch.stack(reach, 1).nan_to_num().amax(1, keepdim=True) > _WIDEST_MILKY_WAY
        choice = choice.with_template(load_template(GALAXIES), undecided & wide)
    return choice, undecided


@torch.no_grad()
def _reach(table: Tracers, population: Population, options: Options) -> Tensor:
    """[halos]: the window's outer radius, unless it runs far beyond the tracers."""
    radius = FaceValue.of(table, options.sun, options.pm_error_floor).radius
    windows = apply_selection(population.selection, table, radius, slice(None), False)
    limit = (
        windows.per_row["rmax"]
        if "rmax" in windows.per_row
        else windows.per_halo["rmax"][table.halo]
    )
    return segment_range(limit.minimum(2 * radius) * windows.inside, table.halo, table.n_halos)[1]


def _known_tracers(table: Tracers, options: Options) -> dict[str, Tensor | bool]:
    """Templates by name, each with the halos whose table calls for it."""
    if table.frame == "projected" and options.outsiders:
        return {_CYLINDERS: True}
    if "mstar" not in table:
        return {}
    kinds = torch.stack([table["mstar"] > _FAINTEST_GALAXY, table["mstar"] == 0, table.halo >= 0])
    bright, dark, count = segment_sum(kinds.long(), table.halo, table.n_halos)
    return {GALAXIES: 2 * bright > count, SUBHALOS: 2 * dark > count}
