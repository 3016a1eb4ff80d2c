"""The exact posterior of (lg M, lg c), on a grid that adapts to each halo."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from torchhalo.df.relaxed.likelihood import RelaxedLikelihood
from torchhalo.df.relaxed.sightlines.likelihood import SightlineLikelihood
from torchhalo.errors import InputError
from torchhalo.inference.bound import Averaged
from torchhalo.inference.branches import averages, frees_projected
from torchhalo.inference.maximum import find_maximum
from torchhalo.inference.nuisance import RIDGE_NODES, Nuisance
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Problem
from torchhalo.numerics.interpolation import resampled
from torchhalo.numerics.newton import invert
from torchhalo.numerics.statistics import thin, weighted_quantiles
from torchhalo.physics.baryons import Baryons
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.physics.nfw import NFW
from torchhalo.physics.profile import Profile
from torchhalo.results.masses import Band, as_radii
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


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorGrid:
    """The posterior of (lg M200, lg c), from `HaloModel.posterior_grid`.

    It holds the statistical uncertainty alone. In a batch, tensors gain a first dimension of halos.

    Attributes:
        lg_m200: the points of the first axis, lg of Msun, [size].
        lg_c: those of the second, [size].
        log_prob: ln of the normalised density at `lg_m200[i]` and `lg_c[j]`, [size, size].
        cosmology: the model's.
        profile: the model's.
        baryons: the model's, if it has any.
        weighted_draws: if the profile has parameters, a weight and then the halo's parameters for
            each of some draws, [draws, 1 + parameters].

    Example:
        >>> round(float(grid.probability.sum()), 6)
        1.0
    """

    lg_m200: Tensor
    lg_c: Tensor
    log_prob: Tensor
    cosmology: Cosmology
    profile: Profile = field(default_factory=NFW)
    baryons: Baryons | None = None
    # If the profile has parameters: [..., draws, a weight and then the halo's parameters].
    weighted_draws: Tensor | None = None

    @property
    def maximum(self) -> Tensor:
        """(lg M, lg c) of the highest point, [..., 2]."""
        best, size = self.log_prob.flatten(-2).argmax(-1, keepdim=True), self.lg_c.shape[-1]
        return torch.cat(
            [self.lg_m200.gather(-1, best // size), self.lg_c.gather(-1, best % size)], -1
        )

    @property
    def probability(self) -> Tensor:
        """The probability that each point stands for. They sum to 1."""
        return (
            self.log_prob.exp()
            * _widths(self.lg_m200)[..., None]
            * _widths(self.lg_c)[..., None, :]
        )

    def marginal(self, name: str) -> Tensor:
        """The density of one parameter at its grid points, per dex, [..., size].

        Args:
            name: "lg_m200" or "lg_c".

        Example:
            >>> grid.marginal("lg_c").shape
            torch.Size([41])
        """
        return self.probability.sum(-1 if name == "lg_m200" else -2) / _widths(self._axis(name))

    def interval(self, name: str, level: float = 0.6827) -> Band:
        """One parameter's (low, centre, high): its median, inside a central interval.

        Args:
            name: "lg_m200" or "lg_c".
            level: the probability that the central interval holds.

        Example:
            >>> low, median, high = grid.interval("lg_m200", 0.95)
            >>> print(f"{low:.1f} to {high:.1f}")
            11.9 to 12.2
        """
        axis, density = self._axis(name), self.marginal(name)
        # Finer cells, because the trapezoid rule alone would widen the interval.
        fine = [_refined(x, 16) for x in (axis, density.clamp(min=1e-30).log())]
        return _central(fine[0], fine[1].exp() * _widths(fine[0]), level)

    def enclosed_mass_band(self, r: Any, level: float = 0.6827) -> Band:
        """(low, centre, high) of M(<r) in Msun, with the shape of the batch followed by that of r.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            level: the probability that the central interval holds.

        Example:
            >>> grid.enclosed_mass_band([50, 100]).high.shape
            torch.Size([2])
        """
        return self._band(Halo.enclosed_mass, r, level)

    def density_band(self, r: Any, level: float = 0.6827) -> Band:
        """The same for the density, in Msun / kpc^3.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            level: the probability that the central interval holds.

        Example:
            >>> grid.density_band([50, 100]).low.shape
            torch.Size([2])
        """
        return self._band(Halo.density, r, level)

    def _axis(self, name: str) -> Tensor:
        if name not in ("lg_m200", "lg_c"):
            raise InputError(f"a grid has the axes lg_m200 and lg_c, not {name!r}.")
        return self.lg_m200 if name == "lg_m200" else self.lg_c

    def _band(self, profile: Callable[[Halo, Tensor], Tensor], r: Any, level: float) -> Band:
        r = as_radii(r, self.log_prob)
        if self.weighted_draws is None:
            mesh = torch.broadcast_tensors(self.lg_m200[..., None], self.lg_c[..., None, :])
            weight, params = self.probability.flatten(-2), torch.stack(mesh, -1).flatten(-3, -2)
        else:
            weight, params = self.weighted_draws[..., 0], self.weighted_draws[..., 1:]
        model = MassModel(self.cosmology, self.profile, self.baryons)
        halo = model.map(lambda redshift: redshift[..., None, None]).at(params[..., None, :, :])
        values = profile(halo, r.reshape(-1, 1))
        band = _central(values, weight[..., None, :].expand_as(values), level)
        return Band(*(end.reshape(self.lg_c.shape[:-1] + r.shape) for end in band))


@torch.no_grad()
def posterior_grid(problem: Problem, size: int) -> PosteriorGrid:
    if size < 5:
        raise InputError(f"a grid needs at least 5 points a side, not {size}.")
    order = torch.arange(problem.n_halos, device=problem.tables[0].device)
    found = ((order[halos], *_grid_of(*peak, size)) for halos, peak in _peaks(problem))
    halos, *parts = map(torch.cat, zip(*found, strict=True))
    place = 0 if problem.labels is None else halos.argsort()
    lg_m200, lg_c, log_prob, *draws = (part[place] for part in parts)
    cosmology = problem.cosmology.map(lambda z: z[0] if problem.labels is None else z)
    model = problem.options.mass_model
    return PosteriorGrid(lg_m200, lg_c, log_prob, cosmology, model.profile, model.baryons, *draws)


def _peaks(problem: Problem) -> Iterator[tuple[Tensor | slice, tuple[Posterior, Tensor, Tensor]]]:
    """Sets of halos, with their posterior, its maximum and the covariance there."""
    if averages(problem) or frees_projected(problem):
        posterior, x = Averaged.of(problem)
        yield slice(None), (posterior, x, invert(-posterior.derivatives(x)[2])[0])
        return
    for chunk in problem.chunks():
        best = find_maximum(chunk)
        yield chunk.halos, (chunk.posterior, best.x, best.covariance)


def _grid_of(posterior: Posterior, x: Tensor, covariance: Tensor, size: int) -> tuple[Tensor, ...]:
    lower, upper = (end[:2] for end in posterior.box(x)[:2])
    reach = 6 * covariance.diagonal(dim1=1, dim2=2)[:, :2].sqrt().nan_to_num(0.3)
    low, high = ((x[:, :2] + side * reach).clamp(lower, upper) for side in (-1, 1))
    nuisance = Nuisance.around(posterior, x) if len(posterior.parameters) > 2 else None

    scouts = _DEAR_SCOUTS if _is_dear(posterior) else _SCOUT_SIZE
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
    area = (_widths(lg_m200)[..., None] * _widths(lg_c)[:, None]).log()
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
    # A template's narrow peak must not be interpolated along with a free DF's broad one.
    if (
        isinstance(posterior, Averaged)
        and nuisance is None
        and len(two := posterior.split(_is_dear)) > 1
    ):
        (axes, dear), (_, cheap) = (_marginalize(one, low, high, size, None) for one in two)
        return axes, dear.logaddexp(cheap)
    held = any(isinstance(prior, MassConcentration) for prior in posterior.priors)
    if size > (small := _DEAR_SIZE if held else _RIDGE_SIZE) and _is_dear(posterior):
        axes, log_prob = _marginalize(posterior, low, high, small, nuisance)
        log_prob = log_prob.masked_fill(
            log_prob.isneginf().all((1, 2), True), -1e6
        )  # has no such DF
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


def _is_dear(posterior: Posterior) -> bool:
    return any(isinstance(likelihood, RelaxedLikelihood) for likelihood in posterior.likelihoods)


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


def _widths(axis: Tensor) -> Tensor:
    """The weights of the trapezoid rule."""
    half = axis.diff() / 2
    return pad(half, (1, 0)) + pad(half, (0, 1))


def _refined(values: Tensor, factor: int) -> Tensor:
    size = (values.shape[-1] - 1) * factor + 1
    rows = values.reshape(-1, 1, values.shape[-1])
    fine = interpolate(rows, size, mode="linear", align_corners=True)
    return fine.reshape(*values.shape[:-1], size)


def _central(values: Tensor, weights: Tensor, level: float) -> Band:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level:g}.")
    return Band(*weighted_quantiles(values, weights, (0.5 - level / 2, 0.5, 0.5 + level / 2)))
