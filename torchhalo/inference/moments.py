"""Integrals of the closed-form posterior over the halo's parameters.

Besides the halo's own moments they give those of each population's score z: the residual of its
five numbers, times their precision. All that the climb found follows from that, by Tweedie's
formula: an estimate x with the covariance C has the posterior mean x - C E[z].
"""

import functools
import itertools
import operator
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.inference.closed_form import ClosedForm, Components, outer
from torchhalo.inference.parameters import LG_C, parameters_of
from torchhalo.inference.priors import Prior, log_prior_of
from torchhalo.numerics.cubature import Moments, adaptive_moments
from torchhalo.numerics.lattice import normal_lattice
from torchhalo.numerics.newton import box_of
from torchhalo.templates.departures import KINDS
from torchhalo.templates.info import MassConcentration

_PROBE, _WIDEST = 0.1, 1.0  # dex: the step that finds where to start, and the most width it takes
_NODES = 64  # that stand for a Gaussian posterior


def posterior_moments(
    closed: ClosedForm, priors: Sequence[Prior], guess: Tensor
) -> tuple[Moments, Moments]:
    """Those of the whole posterior, and of the part in which all tracers are mere steady states.

    Each choice of families has a peak of its own, and so gets a grid of its own.
    """
    lower, upper, _ = box_of(parameters_of(closed.mass_model, ()), guess)
    parts = []
    for chosen in _choices(closed):
        integrand = functools.partial(_on_grid, chosen, closed, priors)
        start = _start(chosen, closed, priors, guess)
        parts.append(adaptive_moments(integrand, *start, lower, upper))
    return _pooled(parts), parts[-1]


def gaussian_moments(closed: ClosedForm, mean: Tensor, covariance: Tensor) -> Moments:
    """The same, where the halo's posterior is known to be this Gaussian."""
    parameters = parameters_of(closed.mass_model, ())
    root, failed = torch.linalg.cholesky_ex(covariance.nan_to_num())
    root = root.where(failed[:, None, None] == 0, 1e-3 * torch.ones_like(mean[0]).diag())
    normal = normal_lattice(_NODES, len(parameters), 0, mean)
    nodes = (mean + (root @ normal.T).permute(2, 0, 1)).clamp(*box_of(parameters, mean)[:2])
    names = (parameter.name for parameter in parameters)
    log_l = closed.of_halos(dict(zip(names, nodes.unbind(-1), strict=True)))
    return _pooled([_moments(chosen, closed, nodes, -log_l) for chosen in _choices(closed)])


def _choices(closed: ClosedForm) -> itertools.product:
    return itertools.product(*closed.populations)


def _on_grid(
    chosen: Sequence[Components],
    closed: ClosedForm,
    priors: Sequence[Prior],
    rows: Tensor,
    nodes: Tensor,
    log_volume: Tensor,
) -> Moments:
    if len(rows) < len(closed.log_constant):
        pick = functools.partial(torch.index_select, dim=0, index=rows)
        chosen = [components.map(pick) for components in chosen]
        closed = replace(closed, mass_model=closed.mass_model.map(pick))
    names = (parameter.name for parameter in parameters_of(closed.mass_model, ()))
    values = dict(zip(names, nodes.unbind(-1), strict=True))
    log_prior = log_prior_of(priors, closed.mass_model, values)
    log_prior = log_prior.nan_to_num(-torch.inf, neginf=-torch.inf)
    return _moments(chosen, closed, nodes, log_prior + log_volume)


def _moments(
    chosen: Sequence[Components], closed: ClosedForm, nodes: Tensor, log_weight: Tensor
) -> Moments:
    """`log_weight` [nodes, halos] holds all of a node's weight but the likelihood."""
    halo, log_weight, each = closed.mass_model.at(nodes), log_weight.T, []
    for components in chosen:
        variables = components.variables(halo)
        products = outer(variables, variables)
        terms = components.log_terms(products)
        top = terms.detach().amax(1, keepdim=True)
        terms = terms.sub_(top).clamp_(min=-300).exp_()
        total = terms.sum(1, keepdim=True)
        log_weight = log_weight + (total.log() + top)[:, 0]
        each.append((variables, products, terms, total))

    weight, points = log_weight.softmax(1)[:, None], nodes.permute(1, 2, 0)
    mean = (points * weight).sum(-1)
    centred = points - mean[..., None]
    found = {"log_total": log_weight.logsumexp(1), "mean": mean}
    found["covariance"] = (centred * weight) @ centred.mT

    scores = []
    for components, (variables, products, terms, total) in zip(chosen, each, strict=True):
        shares, size = terms * (weight / total), variables.shape[1]
        squares = (shares @ products.mT).unflatten(-1, (size, size))
        with_halo = (shares @ outer(variables, centred).mT).unflatten(-1, (size, -1))
        scores.append(_score_moments(components, squares, with_halo))
    return found | {name: torch.stack([own[name] for own in scores], 1) for name in scores[0]}


def _score_moments(components: Components, squares: Tensor, with_halo: Tensor) -> Moments:
    """From each component's share of E[a a] and of E[a (halo - its mean)]."""
    share, score = squares[..., 0, 0], components.score
    flat = score.transpose(1, 2).flatten(2)  # [halos, 5, components x a]
    weighted = squares @ score.mT
    kinds = share.new_tensor([[own == kind for kind in KINDS] for own in components.family.kinds])
    precision = (share[:, None] @ components.precision.flatten(2)).view_as(
        components.precision[:, 0]
    )
    return {
        "kinds": share @ kinds,
        "score": weighted[:, :, 0].sum(1),
        "curvature": precision - flat @ weighted.flatten(1, 2),  # E[precision - z z]
        "with_halo": flat @ with_halo.flatten(1, 2),
    }


def _pooled(parts: Sequence[Moments]) -> Moments:
    """The moments of a sum of densities."""
    log_totals = torch.stack([part["log_total"] for part in parts]).nan_to_num(-torch.inf)
    shares = log_totals.softmax(0)

    def average(values: Sequence[Tensor]) -> Tensor:
        pairs = zip(shares, values, strict=True)
        terms = (share.view(-1, *[1] * (x.ndim - 1)) * x.nan_to_num() for share, x in pairs)
        return functools.reduce(operator.add, terms)

    found = {name: average([part[name] for part in parts]) for name in parts[0]}
    offsets = [part["mean"] - found["mean"] for part in parts]
    found["covariance"] = found["covariance"] + average(
        [x[:, None] * x[..., None] for x in offsets]
    )
    pairs = zip(parts, offsets, strict=True)
    between = average([part["score"][..., None] * x[:, None, None] for part, x in pairs])
    return found | {"with_halo": found["with_halo"] + between, "log_total": log_totals.logsumexp(0)}


def _start(
    chosen: Sequence[Components], closed: ClosedForm, priors: Sequence[Prior], guess: Tensor
) -> tuple[Tensor, Tensor]:
    """A first mean and covariance. Each term is nearly Gaussian in lg M, so three points fix it."""
    relation = next((prior for prior in priors if isinstance(prior, MassConcentration)), None)
    points = guess.repeat(3, 1, 1)
    points[..., 0] += guess.new_tensor([-_PROBE, 0.0, _PROBE])[:, None]
    if relation is not None:
        points[..., 1] = relation.mean(points[..., 0].clone()).clamp(LG_C.lower, LG_C.upper)
    halo, (precision, pull) = closed.mass_model.at(points), guess.new_zeros(2, len(guess))
    for components in chosen:
        variables = components.variables(halo)
        below, at, above = components.log_terms(outer(variables, variables)).unbind(-1)
        slope = (above - below) / (2 * _PROBE)
        variance = ((2 * at - above - below) / _PROBE**2).clamp(min=_WIDEST**-2).reciprocal()
        peak = (slope * variance).clamp(-2 * _WIDEST, 2 * _WIDEST)
        share = (at + slope * peak - peak**2 / variance / 2 + variance.log() / 2).softmax(1)
        mean = (share * peak).sum(1)
        spread = (share * (variance + (peak - mean[:, None]) ** 2)).sum(1)
        precision, pull = precision + 1 / spread, pull + mean / spread

    lower, upper, scale = box_of(parameters_of(closed.mass_model, ()), guess)
    mean, width = (
        points[1].clone(),
        ((upper - lower) / 12**0.5).minimum(3 * scale).repeat(len(guess), 1),
    )
    mean[:, 0] += pull / precision
    width[:, 0] = precision**-0.5
    if relation is not None:
        mean[:, 1], width[:, 1] = relation.mean(mean[:, 0].clone()), relation.scatter
    return mean.clamp(lower, upper), width.square().diag_embed()
