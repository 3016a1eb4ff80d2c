"""Which DF each halo's tracers are given: a template, and how far they may depart from it."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.observe.freedom import Freedom
from torchhalo.observe.population import Population
from torchhalo.templates.base import Template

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

    def with_templates_of(self, other: "Choice", halos: Tensor) -> "Choice":
        choice = self
        for k, template in enumerate(other.templates):
            choice = choice.with_template(template, (other.index == k) & halos[:, None])
        return choice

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
