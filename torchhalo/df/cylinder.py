"""A stretched template in projection, among its interlopers and beside any photometry."""

import math
from dataclasses import dataclass, field, replace

import torch
from torch import Tensor

from torchhalo.df.stretch import Stretch
from torchhalo.effects.interlopers import as_mixture
from torchhalo.numerics import jet
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Evaluator, Likelihood
from torchhalo.observe.mixture import Mixture
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.core import DISPERSION_PER_V200
from torchhalo.observe.selection.windows import ANY_VELOCITY
from torchhalo.observe.terms import HostState, Term
from torchhalo.templates.trends import trends_of


@dataclass(frozen=True)
class StretchedMixture(Mixture):
    """The neighbours, and the numbers of interlopers to expect, follow the members' own speeds.

    A term with `listed` rows is photometry: positions alone, over a uniform background.
    """

    stretch: Stretch = field(kw_only=True)
    fitted_shares: bool = True  # if not, the field stands for a few outliers

    @classmethod
    def of(cls, likelihood: Likelihood, selected: Selected, stretch: Stretch) -> "StretchedMixture":
        mixture = as_mixture(likelihood, selected)
        listed, terms = selected.tracers.get("photometry", 0) > 0, []
        for term in mixture.terms:
            own = listed[term.per_row["row"]]
            spectra, positions = (term.select(x.nonzero().flatten()) for x in (~own, own))
            terms += [spectra, _at_any_velocity(positions).with_rows(listed=own[own])]
        mixture = replace(mixture, terms=tuple(filter(len, terms)))
        mixture = replace(mixture, given_radius=mixture.given_radius or bool(listed.any()))
        return cls(**vars(mixture), stretch=stretch, fitted_shares=selected.options.outsiders)

    def host_state(self, values: Values) -> HostState:
        state, depth, info = super().host_state(values), self.stretch.depth, self.template.info
        assert depth is not None
        trends, moments = trends_of(self.template, depth), self.template.moments(depth)
        log_dispersion = state["log_v_s"] + state[self.stretch.parameters[0].name]
        log_v200 = log_dispersion - state["speed_offset"] + trends.at_pivot[0]
        log_r200 = log_v200 - math.log(DISPERSION_PER_V200) - state["log_rate"]

        # The members inside R200 are as many as the template's of the same density at the pivot.
        log_ratio = log_r200 - math.log(info.typical_r200) - state["log_r_s"]
        zero = torch.zeros_like(jet.value_of(log_ratio))
        pivot = zero + trends.log_pivot
        denser = moments.log_surface(zero, pivot) - moments.log_surface(zero, pivot - log_ratio)
        log_members = denser + log_ratio * 2.0 + self.log_members
        return {**state, "log_r200": log_r200, "log_members": log_members}

    def _log_share_prior(self, state: HostState, excess: list[Tensor]) -> Tensor:
        """As a density in the field's share itself, whose posterior mean a fit reports."""
        if not self.fitted_shares:
            return torch.zeros_like(self.normalizer.per_row["part"])
        log_norm = self.log_norm(state).index_select(-1, self.normalizer.per_row["host"])
        return super()._log_share_prior(state, excess) + log_norm

    def _weights(self, state: HostState, evaluate: Evaluator) -> tuple[list[Tensor], list[Tensor]]:
        weights, excess = super()._weights(state, evaluate)
        if not any("listed" in term.per_row for term in self.terms):
            return weights, excess
        normalizer = self.normalizer
        odds = state["background"].index_select(-1, normalizer.per_row["host"])
        share = -odds.exp().log1p()
        members = share - evaluate(_at_any_velocity(normalizer), self.template, state)
        background = share + odds - normalizer.data["log_weight"].logsumexp(-1)
        return [*weights, members, background], excess

    def _rows(
        self, term: Term, state: HostState, weights: list[Tensor], evaluate: Evaluator
    ) -> tuple[Tensor, Tensor]:
        if "listed" not in term.per_row:
            return super()._rows(term, state, weights, evaluate)
        members, background = (x.index_select(-1, term.per_row["selection"]) for x in weights[3:])
        member = evaluate(term, self.template, state) + members
        found = term.data["log_weight"][:, 0] if "log_weight" in term.data else 0.0
        return jet.logaddexp(member, background + found), member


def _at_any_velocity(term: Term) -> Term:
    return replace(term, data=term.data | {"vmax": 0 * term.data["variance"] + ANY_VELOCITY})
