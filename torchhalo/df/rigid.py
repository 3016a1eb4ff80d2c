"""A template as it is, in the trial halo's own units: the DF of Li et al. (2019)."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.base import DF, quadrature_cost
from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.df.relaxed.sightlines.rows import is_photometry
from torchhalo.effects.stellar_mass import StellarMass, mean_lg_mstar
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.population import Options, Population
from torchhalo.observe.selected import Selected
from torchhalo.templates.base import Template


@dataclass(frozen=True)
class RigidDF(DF):
    template: Template

    def takes(self, effect: Effect) -> bool:
        return not effect.leaves_template

    def likelihood(self, selected: Selected, guess: Values) -> Likelihood:
        options = selected.options
        if selected.tracers.frame == "projected":  # its terms allow for an unknown completeness
            plain = options.mass_model.is_bare_nfw and not is_photometry(selected).any()
            return selected.likelihood() if plain else SightlineLikelihood.of(selected)
        plain = _is_tabulated(selected.population, options)
        return selected.likelihood() if plain else RelaxedLikelihood.of(selected)

    def unseen_variance(self, selected: Selected, lg_m200: Tensor) -> Tensor:
        """NaN if the template was not calibrated. A rigid fit adds it to its errors afterwards."""
        info, projected = self.template.info, selected.tracers.frame == "projected"
        if projected and selected.options.outsiders:
            return info.cylinder.mass_scatter(selected.count.to(lg_m200)) ** 2
        if (scatter := info.projected_scatter if projected else info.scatter) is None:
            return torch.full_like(lg_m200, torch.nan)
        if StellarMass() in selected.options.effects:  # the hosts of bright galaxies differ more
            return info.mass_scatter(mean_lg_mstar(selected) - lg_m200) ** 2
        return torch.full_like(lg_m200, scatter.lg_m200**2)

    def cost(self, table: Tracers, population: Population, options: Options) -> Tensor:
        plain = super().cost(table, population, options)
        tabulated = _is_tabulated(population, options)
        return plain if tabulated else quadrature_cost(plain, table, population)


def _is_tabulated(population: Population, options: Options) -> bool:
    """Whether the template's own tables give the likelihood, which is far quicker."""
    return options.mass_model.is_bare_nfw and not population.selection.has_unknown_completeness
