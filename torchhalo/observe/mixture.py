"""The likelihood of all that a cylinder holds: members, infalling neighbours and a flat field."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace

from torch import Tensor

from torchhalo.numerics.gaussians import log_normal, share_within
from torchhalo.numerics.jet import value_of
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.densities import Data, Property
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Evaluator, Likelihood
from torchhalo.observe.terms import HostState, Term
from torchhalo.templates.base import Template

# A host's neighbours and field differ from the mean by factors with beta-prime priors, whose tails
# are powers: (that towards none, that towards many). A member list may hold none, and a crowded
# line of sight very many.
_NEIGHBOUR_TAILS, _FIELD_TAILS = (1.5, 4.0), (2.0, 2.0)
# The field comes in clumps. A flat one accounts for a clump only if it is well above its mean.
_CLUMPING = 8.0


def neighbours(template: Template, halo: Property, data: Data) -> Tensor:
    """ln of their mean density, for each member inside R200. The data are as for `Members`."""
    cylinder, log_r200 = template.info.cylinder, halo("log_r200")
    log_stretch = (2 * (data["log_r"] - log_r200)).exp().log1p()
    log_width = cylinder.growth * log_stretch + (log_r200 + halo("log_rate"))
    variance = cylinder.dispersion**2 * (2 * log_width).exp() + data["variance"]
    log_surface = (math.log(cylinder.neighbours) - 2 * log_r200) - cylinder.slope * log_stretch
    centre = data.get("centre", 0.0)
    if "v_los" in data:
        return log_surface + log_normal(data["v_los"] - centre, variance)
    return log_surface + share_within(data["vmax"], variance, centre).log()


@dataclass(frozen=True)
class Mixture(Likelihood):
    """Each of the three is normalised in the window, and weighted by its share of the galaxies.

    The shares' prior is part of it, because what a window should hold depends on the mass. That
    keeps a poor group from calling all its galaxies interlopers, or all of them members.

    Terms carry `log_field`, the field's density if it were 1 per kpc^2 and km/s. The normaliser
    carries `log_volume`, the integral of that, and `part`, its share of its halo's rows.
    """

    log_members: float = 0.0  # how many of the template's tracers lie inside R200
    given_radius: bool = False  # p(v | R), where the completeness in R is not known

    def per_tracer(self, values: Values) -> Iterator[tuple[Term, Tensor, Tensor]]:
        state = self.host_state(values)
        weights = self._weights(state, Term.evaluate)[0]
        for term in self.terms:
            for block in term.blocks(value_of(weights[0]).shape[:-1].numel()):
                yield block, *self._rows(block, state, weights, Term.evaluate)

    def log_norm(self, values: Values) -> Tensor:
        """The shares' prior is a density in their logarithms, and is left unnormalised."""
        fraction = values["interloper_fraction"]
        constant = _log_norm(*_NEIGHBOUR_TAILS) + _log_norm(*_FIELD_TAILS)
        return constant - (fraction - fraction**2).log()

    def _total(self, state: HostState, compiled: Evaluator | None) -> Tensor:
        shape, evaluate = value_of(state["log_r_s"]).shape, compiled or Term.evaluate
        weights, excess = self._weights(state, evaluate)
        log_prior, selections = self._log_share_prior(state, excess), self.normalizer.per_row
        total = segment_sum(log_prior * selections["part"], selections["host"], shape[-1])
        for term in self.terms:
            for block in term.blocks(4 * shape[:-1].numel(), compiled is not None):
                log_p = self._rows(block, state, weights, evaluate)[0]
                total = total + segment_sum(block.tempered(log_p), block.per_row["host"], shape[-1])
        return total

    def _log_share_prior(self, state: HostState, excess: list[Tensor]) -> Tensor:
        neighbour, field = excess
        return _log_beta_prime(neighbour, *_NEIGHBOUR_TAILS) + _log_beta_prime(field, *_FIELD_TAILS)

    def _weights(self, state: HostState, evaluate: Evaluator) -> tuple[list[Tensor], list[Tensor]]:
        """ln of the factors on the three densities, and of the interlopers over their means."""
        normalizer, cylinder = self.normalizer, self.template.info.cylinder

        def own(values: Tensor) -> Tensor:
            return values.index_select(-1, normalizer.per_row["host"])

        fraction, odds = state["interloper_fraction"], state["log_neighbours"]
        share = (-fraction).log1p() - odds.exp().log1p()
        member = own(share) - evaluate(normalizer, self.template, state)
        counted = evaluate(_of_neighbours(normalizer), self.template, state)
        neighbour = own(share + odds) - counted
        field = own(fraction.log()) - normalizer.per_row["log_volume"]
        richness = member + (
            own(state["log_members"]) if "log_members" in state else self.log_members
        )
        unit = own(3 * state["log_r200"] + state["log_rate"])
        mean_field = math.log(_CLUMPING * cylinder.field) - unit
        return [member, neighbour, field], [neighbour - richness, field - richness - mean_field]

    def _rows(
        self, term: Term, state: HostState, weights: list[Tensor], evaluate: Evaluator
    ) -> tuple[Tensor, Tensor]:
        """ln p of each row, and the part of it that members contribute."""
        log_p, member = self._summed(term, state, weights, evaluate)
        if not self.given_radius:
            return log_p, member
        vmax = self.normalizer.data["vmax"].index_select(0, term.per_row["selection"])
        data = {"log_r": term.data["log_r"], "variance": term.data["variance"], "vmax": vmax}
        ring = replace(term, data=data).with_rows(log_field=(2 * vmax[:, 0]).log())
        log_ring = self._summed(ring, state, weights, evaluate)[0]
        return log_p - log_ring, member - log_ring

    def _parts(
        self,
        term: Term,
        state: HostState,
        weights: list[Tensor],
        evaluate: Evaluator = Term.evaluate,
    ) -> list[Tensor]:
        own = (weight.index_select(-1, term.per_row["selection"]) for weight in weights)
        member = evaluate(term, self.template, state) + next(own)
        neighbour = evaluate(_of_neighbours(term), self.template, state) + next(own)
        return [member, neighbour, next(own) + term.per_row["log_field"]]

    def _summed(
        self, term: Term, state: HostState, weights: list[Tensor], evaluate: Evaluator
    ) -> tuple[Tensor, Tensor]:
        member, neighbour, field = self._parts(term, state, weights, evaluate)
        peak = value_of(member).maximum(value_of(neighbour)).maximum(value_of(field)).detach()
        total = (member - peak).exp() + (neighbour - peak).exp() + (field - peak).exp()
        return total.log() + peak, member


def _of_neighbours(term: Term) -> Term:
    return replace(
        term, density=neighbours, effects=tuple(e for e in term.effects if not e.stretches)
    )


def _log_beta_prime(log_x: Tensor, few: float, many: float) -> Tensor:
    """ln of a density in ln x that peaks at x = 1, and falls as x^few and x^-many."""
    return few * log_x - (few + many) * (log_x.exp() * (few / many)).log1p()


def _log_norm(few: float, many: float) -> float:
    log_beta = math.lgamma(few) + math.lgamma(many) - math.lgamma(few + many)
    return few * math.log(few / many) - log_beta
