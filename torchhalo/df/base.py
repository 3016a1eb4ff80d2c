"""What the rest of a fit asks of a population's DF."""

from abc import ABC, abstractmethod

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.relaxed.nodes import nodes_per_halo
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected, nodes_per_tracer
from torchhalo.templates.base import Template

_RELAXED_NODE = 8  # what a node costs with its basis, in nodes of a template's tables


class DF(ABC):
    template: Template

    @property
    def effects(self) -> tuple[Effect, ...]:
        """What holds the DF's own parameters and their prior."""
        return ()

    def takes(self, effect: Effect) -> bool:
        """Whether an effect of the model has a place beside this DF."""
        return True

    @abstractmethod
    def likelihood(self, selected: Selected, guess: Values) -> Likelihood:
        """Of some halos' rows. `guess` has a first value of every parameter, each [halos]."""

    @abstractmethod
    def unseen_variance(self, selected: Selected, lg_m200: Tensor) -> Tensor:
        """[halos], in dex^2: of the offset between the mass that tracers feel and the true one."""

    def cost(self, table: Tracers, population: Population, options: Options) -> Tensor:
        """Roughly how many nodes each halo's likelihood will hold."""
        count = torch.bincount(table.halo, minlength=table.n_halos)
        return count * nodes_per_tracer(table, population, options)


def quadrature_cost(plain: Tensor, table: Tracers, population: Population) -> Tensor:
    """The cost where no table of a template serves, and the DF is integrated in each trial halo."""
    count = torch.bincount(table.halo, minlength=table.n_halos)
    own_windows = population.selection.depth is not None or "host_property" in table
    normalizers = nodes_per_halo(count) * (count if own_windows else 1)
    return _RELAXED_NODE * (plain + 3 * count + normalizers)
