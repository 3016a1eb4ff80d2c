"""The posterior under one DF: its peak, and Laplace's integral about that for each component."""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from contextlib import nullcontext
from dataclasses import dataclass, replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.effects.departures import Departures
from torchhalo.effects.stellar_mass import StellarMass
from torchhalo.inference.anchors import Anchors
from torchhalo.inference.checks.measured import widen_unmeasured
from torchhalo.inference.checks.projected import projected_departures
from torchhalo.inference.checks.template import RESPECTS, departures
from torchhalo.inference.maximum import find_maximum
from torchhalo.inference.problem import Chunk
from torchhalo.numerics.mixtures import Gaussians, log_volume
from torchhalo.numerics.newton import Maximum, newton_step
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.observe.mixture import Mixture
from torchhalo.observe.selected import Selected
from torchhalo.templates.departures import Component, DeparturePrior
from torchhalo.templates.info import MassConcentration

_WIDEST = 2.0  # in units of a parameter's scale: one dex in mass
_FAILED = 1e4  # what ln(evidence) loses where no maximum was found, so that any other DF wins


@dataclass(frozen=True)
class Peak:
    """A chunk's maximum under the wide prior on departures, and what follows under the true one."""

    chunk: Chunk
    best: Maximum
    components: Gaussians  # [components, halos], whose weights are evidences

    @classmethod
    def of(
        cls, chunk: Chunk, compiled: Evaluator | None = None, start: Tensor | None = None
    ) -> "Peak":
        anchors = Anchors.of(chunk)
        with torch.no_grad(), _quick_mode(chunk, compiled):
            best = find_maximum(anchors.on(chunk), compiled, start)
        best = Maximum(*(x.clone() for x in vars(best).values()))
        best = _following_data(anchors.on(chunk), best) if wants_gradient(chunk.tables) else best
        _, _, scale = chunk.posterior.box(best.x)
        # A parameter that is held at its bound, or has no width to be had, counts as narrow.
        narrow = (1e-3 * scale).square().diag_embed()
        covariance = best.covariance.where(best.covariance.isfinite(), narrow)
        # Curvature says nothing beyond a few of the optimiser's longest steps.
        shrink = (_WIDEST * scale * covariance.diagonal(dim1=-2, dim2=-1).rsqrt()).clamp(max=1)
        covariance = covariance * shrink[..., None] * shrink[..., None, :]
        log_evidence = best.value + log_volume(covariance) + log_offset(chunk, best)
        log_evidence = log_evidence.nan_to_num(-1e30, -1e30, -1e30)
        with torch.no_grad():
            added = (widen_unmeasured(chunk, best).covariance - best.covariance).nan_to_num()
        best, covariance = replace(best, covariance=best.covariance + added), covariance + added
        held = _given_bounds(covariance, best.at_bound)
        laplace = Gaussians(log_evidence[None], best.x.nan_to_num()[None], held[None])
        found = TruePrior.of(chunk, best.x)(anchors.released(laplace))
        return cls(chunk, best, replace(found, covariance=found.covariance + (covariance - held)))

    @functools.cached_property
    def scores(self) -> Tensor:
        """[halos, populations, respects]: how tracers differ from the template itself, if any."""
        x, chunk = self.estimate.x, self.chunk
        found = x.new_zeros(len(x), len(chunk.selected), len(RESPECTS))
        for k, selected in enumerate(chunk.selected):
            if selected.population.freedom == Freedom.FREE or not len(selected.tracers):
                continue
            likelihood, values = chunk.posterior.likelihoods[k], chunk.posterior.named(x)
            values = effect.absent(values) if (effect := departures_of(selected)) else values
            if selected.tracers.frame == "projected":
                found[:, k] = projected_departures(selected, likelihood, values)
            else:
                found[:, k] = departures(likelihood, values) * (selected.count > 0)[:, None]
        return found

    @functools.cached_property
    def estimate(self) -> Maximum:
        """The posterior's mean and covariance, were this the only DF."""
        best = self.best
        if len(self.components.log_weight) == 1:
            return best
        mean, covariance = self.components.moments()
        x = mean.clamp(*self.chunk.posterior.box(mean)[:2]).where(best.converged[:, None], best.x)
        return replace(
            best, x=x, covariance=covariance.where(best.covariance.isfinite(), torch.nan)
        )

    def share_of(self, *kinds: Component) -> Tensor:
        """[halos, populations]: the probability of these components, given this DF."""
        departing = [departures_of(one) is not None for one in self.chunk.selected]
        share = self.components.share.T.unflatten(
            1, [len(Component) if x else 1 for x in departing]
        )
        columns = [share.movedim(k + 1, -1) for k in range(len(departing))]
        columns = [x.reshape(len(share), -1, x.shape[-1]).sum(1) for x in columns]
        pairs = zip(columns, departing, strict=True)
        return torch.stack([x[:, list(kinds)].sum(1) if on else 0 * x[:, 0] for x, on in pairs], 1)


@dataclass(frozen=True)
class TruePrior:
    """What turns a posterior under the wide prior on departures into one under the true prior."""

    populations: tuple[tuple[int, Tensor, Gaussians], ...]  # place, wide variances, true prior

    @classmethod
    def of(cls, chunk: Chunk, like: Tensor) -> "TruePrior":
        found = []
        for selected in chunk.selected:
            if effect := departures_of(selected):
                first = chunk.posterior.parameters.index(effect.parameters[0])
                prior = prior_of(selected).mixture(effect.unknown_completeness, like)
                found.append((first, like.new_tensor(effect.widths) ** 2, prior))
        return cls(tuple(found))

    def __call__(self, wide: Gaussians, skipped: int = 0) -> Gaussians:
        """The first `skipped` parameters are not among the variables of `wide`."""
        for first, variance, prior in self.populations:
            own = slice(first - skipped, first - skipped + len(variance))
            moved = prior.map(operator.methodcaller("to", wide.mean))
            wide = wide.with_prior(own, moved, variance.to(wide.mean))
        return wide


def departures_of(selected: Selected) -> Departures | None:
    return next((e for e in selected.options.effects if isinstance(e, Departures)), None)


def prior_of(selected: Selected) -> DeparturePrior:
    info = selected.population.template.info
    uses_mstar = StellarMass() in selected.options.effects
    return (info.mstar_departures if uses_mstar else None) or info.departures


def wants_gradient(tables: Sequence[Tracers]) -> bool:
    columns = (x for table in tables for x in table.columns.values())
    return torch.is_grad_enabled() and any(x.requires_grad for x in columns)


def _quick_mode(chunk: Chunk, compiled: Evaluator | None) -> torch.inference_mode | nullcontext:
    """Inference mode makes each call cheaper. A profile of the user's own may need autograd."""
    plain = compiled is None and chunk.posterior.mass_model.is_bare_nfw
    plain &= not torch._C._are_functorch_transforms_active()
    return torch.inference_mode() if plain else nullcontext()


def slope_and_value(log_prob: Callable[[Tensor], Tensor], x: Tensor) -> tuple[Tensor, Tensor]:
    """Both stay functions of the data, under autograd and under `torch.func`."""
    return torch.func.grad(lambda at: ((value := log_prob(at)).sum(), value), has_aux=True)(x)


def _given_bounds(covariance: Tensor, at_bound: Tensor) -> Tensor:
    """The covariance with the parameters that are at a bound held there."""
    for k in at_bound.any(0).nonzero().flatten().tolist():
        column = covariance[:, k] * at_bound[:, k, None]
        variance = covariance[:, k, k, None, None].clamp(min=1e-30)
        covariance = covariance - column[..., None] * column[..., None, :] / variance
    return covariance


def _following_data(chunk: Chunk, best: Maximum) -> Maximum:
    """The same maximum as a function of the data, by the implicit function theorem.

    The slope of ln p is zero at a maximum. A change in the data tilts it, and the maximum follows
    by one Newton step. A parameter at its bound stays there.
    """
    posterior = chunk.posterior
    slope, value = slope_and_value(posterior.log_prob, best.x)
    with torch.no_grad():
        hessian, scale = posterior.derivatives(best.x)[2], posterior.box(best.x)[2]
    x = best.x + newton_step(slope - slope.detach(), hessian, best.at_bound, scale)[0]
    best = replace(best, x=x, value=best.value + (value - value.detach()).nan_to_num())
    if not any(map(departures_of, chunk.selected)):
        return best
    hessian, covariance = posterior.derivatives(x)[2], best.covariance.nan_to_num()
    change = covariance @ (hessian - hessian.detach()).nan_to_num() @ covariance
    return replace(best, covariance=best.covariance + change)


def log_offset(chunk: Chunk, best: Maximum) -> Tensor:
    """What makes ln p comparable between DFs. `log_prob` leaves the prior on c unnormalised."""
    widths = [p.scatter for p in chunk.posterior.priors if isinstance(p, MassConcentration)]
    norm: Tensor | float = sum(math.log(MassConcentration().scatter / width) for width in widths)
    for likelihood in chunk.posterior.likelihoods:
        if isinstance(likelihood, Mixture):
            norm = norm + likelihood.log_norm(chunk.posterior.named(best.x.detach())).nan_to_num()
    return (~best.converged).to(best.value) * -_FAILED + norm
