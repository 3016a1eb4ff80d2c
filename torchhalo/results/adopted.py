"""The part of a fit that says which DF each halo was given, and how its checks came out."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError
from torchhalo.inference.checks.template import in_words
from torchhalo.inference.choice import Choice
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.population import Population
from torchhalo.templates.base import Template


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Adopted:
    """Fits stored before there were checks have None for them."""

    converged: Tensor
    templates: tuple[Template, ...]  # each population's, or all that "auto" chose
    marginalized: Mapping[str, Tensor]
    template_index: Tensor | None = None  # [populations], into `templates`
    freedom: Tensor | None = None  # [populations]; see `Freedom`
    described: Tensor | None = None  # [populations]: whether each is like its template
    departures: Tensor | None = None  # [populations, statistics], in standard deviations
    p_unlike: Tensor | None = None  # [populations]: that they are unlike the template's hosts
    p_incomplete: Tensor | None = None  # [populations]: that a survey missed distant ones
    steady: Tensor | None = None  # whether the orbital phases are uniform, as in a steady state

    @property
    def template_ok(self) -> Tensor | None:
        """Whether the tracers are like those of the template's hosts. True for a DF named free."""
        return None if self.described is None else self.described.all(-1)

    @property
    def relaxed(self) -> Tensor:
        """Whether the DF is free, or was adapted to tracers that are unlike the template's."""
        if self._outcome is None:
            return torch.zeros_like(self.converged)
        return (self._outcome != Freedom.RIGID).any(-1)

    @property
    def template_names(self) -> list[str]:
        """The name of each halo's template. Those of several populations are joined by " + "."""
        return self._joined([one.info.name for one in self.templates], self._index).tolist()

    def differences(self, halo: int = 0, population: int = 0) -> list[str]:
        """How tracers that are unlike the template's differ from them, in plain words.

        Args:
            halo: its place in the batch, from 0.
            population: its place in the model, from 0.

        Example:
            >>> fit.differences()  # none, since it passed
            []
        """
        if self.described is None or self.departures is None:
            return []
        if self.described.reshape(self._index.shape)[halo, population]:
            return []
        return in_words(self.departures.reshape(*self._index.shape, -1)[halo, population])

    @property
    def _outcome(self) -> Tensor | None:
        """`freedom`, but that older files leave projected members off their template as rigid."""
        if self.freedom is None or self.described is None or "tilt" not in self.marginalized:
            return self.freedom
        return self.freedom.maximum(~self.described * Freedom.RELAXED).to(self.freedom)

    @property
    def _all_free(self) -> bool:
        return self.freedom is not None and bool((self.freedom == Freedom.FREE).all())

    @property
    def _index(self) -> Tensor:
        """[halos, populations], also for one halo."""
        halos = self.converged.numel()
        if self.template_index is None:
            return torch.arange(len(self.templates), device=self.converged.device).expand(halos, -1)
        return self.template_index.reshape(halos, -1).long()

    def _choice(self, populations: Sequence[Population], table: Tracers) -> Choice | None:
        """The DFs that were used. A template that the model names stays the model's own."""
        if self.template_index is None or self.freedom is None:
            return None
        shape = (table.n_halos, len(populations))
        if self.freedom.numel() != math.prod(shape):
            raise InputError(
                "this fit has other halos or populations; use the tracers that made it."
            )
        index, freedom = (
            x.to(table.device).reshape(shape) for x in (self.template_index, self.freedom)
        )
        choice = Choice(self.templates, index, freedom)
        for k, population in enumerate(populations):
            own = (torch.arange(shape[1], device=table.device) == k).expand(shape)
            if not population.automatic:
                choice = choice.with_template(population.template, own)
            if population.freedom == Freedom.FREE:
                choice = choice.with_freedom(Freedom.FREE, own)
        return choice

    def _adopted_columns(self) -> dict[str, np.ndarray]:
        flags = {"template_ok": self.template_ok, "relaxed": self.relaxed, "steady": self.steady}
        found = {k: np.atleast_1d(x.numpy(force=True)) for k, x in flags.items() if x is not None}
        for name, each in (("p_unlike", self.p_unlike), ("p_incomplete", self.p_incomplete)):
            if each is not None:
                found[name] = np.atleast_1d(each.amax(-1).numpy(force=True))
        found["template"] = self._joined([one.info.name for one in self.templates], self._index)
        if self._outcome is not None:
            kinds = [kind.name.lower() for kind in Freedom]
            found["freedom"] = self._joined(kinds, self._outcome.reshape(self._index.shape))
        return found

    @staticmethod
    def _joined(names: list[str], index: Tensor) -> np.ndarray:
        first, *rest = np.array(names)[index.numpy(force=True).T]
        for column in rest:
            first = np.strings.add(np.strings.add(first, " + "), column)
        return first
