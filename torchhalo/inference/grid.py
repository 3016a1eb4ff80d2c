"""The exact posterior of (lg M, lg c), on a grid that adapts to each halo."""

from collections.abc import Iterator

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.errors import InputError
from torchhalo.inference.marginal import is_dear, marginal_of
from torchhalo.inference.maximum import find_maximum
from torchhalo.inference.nuisance import RIDGE_NODES, Nuisance
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Problem
from torchhalo.inference.solution import closed_posterior, solve
from torchhalo.numerics.interpolation import resampled
from torchhalo.numerics.statistics import thin
from torchhalo.templates.info import MassConcentration

_DROP = 10.0  # the grid ends where ln p has fallen this far
_SCOUT_SIZE, _SCOUT_ROUNDS = 15, 6
_NUISANCE_POINTS = 16
# A profile's parameters make each point dear. So there are fewer: along a side of the scouts, in
# the draws at each point, and behind the bands.
_SHAPE_SCOUTS, _SHAPE_DRAWS, _SHAPE_POINTS = 9, 8, 100
_COARSE_SIZE = 11  # of the grid on which unbounded nuisances are integrated out
# So does a DF with coefficients. Its smooth ln p is found on a small grid, and interpolated.
# Where no prior holds c, it lies along a curved ridge, which takes more.
_DEAR_SCOUTS, _DEAR_SIZE, _RIDGE_SIZE = 7, 13, 21
_DEAREST_SCOUTS = 5  # where each point needs a table, and a search for a profile's parameters too
_POINTS_AT_ONCE = 20_000  # parameter points times halos


@torch.no_grad()
def grid_tensors(problem: Problem, size: int) -> list[Tensor]:
    """The two axes, ln p, and weighted draws if the profile has parameters."""
    if size < 5:
        raise InputError(f"a grid needs at least 5 points a side, not {size}.")
    order = torch.arange(problem.n_halos, device=problem.tables[0].device)
    found = ((order[halos], *_grid_of(*peak, size)) for halos, peak in _peaks(problem))
    halos, *parts = map(torch.cat, zip(*found, strict=True))
    place = 0 if problem.labels is None else halos.argsort()
    return [part[place] for part in parts]


def _peaks(problem: Problem) -> Iterator[tuple[Tensor | slice, tuple[Posterior, Tensor, Tensor]]]:
    """Sets of halos, with their posterior, its maximum and the covariance there."""
    for chunk in problem.chunks():
        if problem.is_rigid:
            best = find_maximum(chunk)
            yield chunk.halos, (chunk.posterior, best.x, best.covariance)
            continue
        solution = solve(chunk)
        climb = solution.climb
        if climb is not None and len(chunk.stretched) == len(chunk.dfs):
            posterior = closed_posterior(chunk, climb, given=())
        else:
            posterior = marginal_of(chunk, climb)
        assert solution.total is not None
        yield (
            chunk.halos,
            (posterior, solution.best.x[:, : len(posterior.parameters)], solution.total),
        )


def _grid_of(posterior: Posterior, x: Tensor, covariance: Tensor, size: int) -> tuple[Tensor, ...]:
    lower, upper = (end[:2] for end in posterior.box(x)[:2])
    reach = 6 * covariance.diagonal(dim1=1, dim2=2)[:, :2].sqrt().nan_to_num(0.3)
    low, high = ((x[:, :2] + side * reach).clamp(lower, upper) for side in (-1, 1))
    nuisance = Nuisance.around(posterior, x) if len(posterior.parameters) > 2 else None

    scouts = _DEAR_SCOUTS if is_dear(posterior) else _SCOUT_SIZE
    scouts = _SHAPE_SCOUTS if posterior.mass_model.parameters else scouts
    dearest = _is_dearest(posterior)
    scouts = _DEAREST_SCOUTS if dearest and posterior.mass_model.parameters else scouts
    settled = torch.zeros_like(low[:, :1], dtype=torch.bool)
    for _ in range(_SCOUT_ROUNDS):  # grow where an edge is still high, and shrink where it is not
        axes, log_prob = _evaluate(posterior, low, high, scouts, nuisance)
        high_enough = log_prob > log_prob.amax((1, 2), keepdim=True) - _DROP
        occupied = torch.stack([high_enough.any(2), high_enough.any(1)], 1)
        span, step = high - low, (high - low) / (scouts - 1)
        first, last = (
            axes.where(occupied, torch.inf).amin(-1),
            axes.where(occupied, -torch.inf).amax(-1),
        )
        grow_down, grow_up = occupied[..., 0] & (low > lower), occupied[..., -1] & (high < upper)
        low = low.where(settled, (first - step.where(~grow_down, span / 2)).clamp(lower, upper))
        high = high.where(settled, (last + step.where(~grow_up, span / 2)).clamp(lower, upper))
        settled |= ~(grow_down | grow_up | (high - low < span / 2)).any(-1, keepdim=True)
        if settled.all():
            break

    if dearest:  # so few scouts can miss a narrow ridge
        low = low.minimum((x[:, :2] - reach / 3).clamp(lower, upper))
        high = high.maximum((x[:, :2] + reach / 3).clamp(lower, upper))
    nuisance = nuisance and nuisance.with_ridge(
        low, high, _DEAREST_SCOUTS if dearest else RIDGE_NODES
    )
    axes, log_prob = _marginalize(posterior, low, high, size, nuisance)
    lg_m200, lg_c = axes.unbind(1)
    area = (trapezoid_weights(lg_m200)[..., None] * trapezoid_weights(lg_c)[:, None]).log()
    log_prob = log_prob - (log_prob + area).logsumexp((1, 2), keepdim=True)
    if nuisance is None or not posterior.mass_model.parameters:
        return lg_m200, lg_c, log_prob
    cell = thin((log_prob + area).exp().flatten(1), _SHAPE_POINTS)
    points = torch.stack([lg_m200.gather(1, cell[0] // size), lg_c.gather(1, cell[0] % size)], -1)
    params, log_weight = nuisance.draw(points.transpose(0, 1), 3 if dearest else _SHAPE_DRAWS)
    weight = (posterior.log_prob(params) + log_weight).softmax(0).nan_to_num() * cell[1].T
    draws = torch.cat([weight[..., None], params], -1).flatten(0, 1).transpose(0, 1)
    return lg_m200, lg_c, log_prob, draws


def _marginalize(
    posterior: Posterior, low: Tensor, high: Tensor, size: int, nuisance: Nuisance | None
) -> tuple[Tensor, Tensor]:
    """As `_evaluate`, with any nuisances integrated out."""
    held = any(isinstance(prior, MassConcentration) for prior in posterior.priors)
    if size > (small := _DEAR_SIZE if held else _RIDGE_SIZE) and is_dear(posterior):
        axes, log_prob = _marginalize(posterior, low, high, small, nuisance)
        if log_prob.isfinite().all():
            return resampled(axes, size), resampled(resampled(log_prob, size).mT, size).mT
    if nuisance is None:
        return _evaluate(posterior, low, high, size, None)
    if _is_dearest(posterior):  # Laplace's method takes the place of draws
        return _evaluate(posterior, low, high, size, nuisance)
    shaped = nuisance.ridge is not None
    if nuisance.lower.isfinite().any() and not shaped:  # at a bound it needs draws at every point
        return _evaluate(posterior, low, high, size, nuisance, _NUISANCE_POINTS)
    # What the integral adds to the value at the middle varies slowly, and is interpolated.
    axes, middle = _evaluate(posterior, low, high, size, nuisance)
    one, many = (
        _evaluate(posterior, low, high, _COARSE_SIZE, nuisance, draws)[1]
        for draws in (1, _SHAPE_DRAWS if shaped else _NUISANCE_POINTS)
    )
    # Far from the peak the ridge can be missed, and the gain there must not spill over.
    gain = (many - one).clamp(-2, 2) if shaped else many - one
    added = interpolate(gain[:, None], (size, size), mode="bicubic", align_corners=True)
    return axes, middle + added[:, 0]


def _is_dearest(posterior: Posterior) -> bool:
    return any(isinstance(likelihood, SightlineLikelihood) for likelihood in posterior.likelihoods)


def _evaluate(
    posterior: Posterior,
    low: Tensor,
    high: Tensor,
    size: int,
    nuisance: Nuisance | None,
    draws: int = 1,
) -> tuple[Tensor, Tensor]:
    """The axes [halos, 2, size], and ln p [halos, size, size]."""
    along = torch.linspace(0, 1, size, dtype=low.dtype, device=low.device)
    axes = low[..., None].lerp(high[..., None], along)
    points = torch.stack(torch.broadcast_tensors(axes[:, 0, :, None], axes[:, 1, None]), -1)
    points = points.flatten(1, 2).transpose(0, 1)
    values = []
    for part in points.split(max(1, min(256, _POINTS_AT_ONCE // (len(low) * draws)))):
        if nuisance is None:
            values.append(posterior.log_prob(part))
        else:
            params, log_weight = nuisance.draw(part, draws)
            values.append((posterior.log_prob(params) + log_weight).logsumexp(0))
    return axes, torch.cat(values).T.unflatten(1, (size, size))


def trapezoid_weights(axis: Tensor) -> Tensor:
    """The weights of the trapezoid rule."""
    half = axis.diff() / 2
    return pad(half, (1, 0)) + pad(half, (0, 1))
