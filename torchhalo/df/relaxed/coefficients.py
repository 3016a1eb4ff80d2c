"""Integrate the coefficients of ln f out of a likelihood, by Laplace's method.

ln f is linear in them, so the slope of ln L is the tracers' mean basis less the model's, and its
curvature is a covariance. Coefficients are in units of their prior's width.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.observe.terms import Term

_MOST_STEPS = 60
_TOLERANCE = 1e-17  # in the gain of a step: differences of the result must keep their digits

# From ln p of the members among a term's rows to ln p with outsiders, and the members' part of it.
Mixer = Callable[[Term, Tensor], tuple[Tensor, Tensor]]


def _any(mask: Tensor) -> bool:
    """Under `vmap` that cannot be asked, so the work that it would save is done."""
    try:
        return bool(mask.any())
    except RuntimeError:
        return True


@dataclass(frozen=True)
class Sheet:
    """A term's nodes in trial potentials. Basis function (b, m) is `inner[b] * outer[m]`.

    Nodes that differ only in direction share their energy, and so their `outer`.
    """

    term: Term
    halo: Tensor  # [rows]
    base: Tensor  # [points, rows, directions, nodes]: ln(weight x f) with all coefficients zero
    outer: Tensor  # [points, rows, m, nodes]
    inner: Sequence[Tensor]  # each shaped as `base`; the first function, 1, is left out

    def at(self, point: int) -> "Sheet":
        base, outer, *inner = (x[point : point + 1] for x in (self.base, self.outer, *self.inner))
        return Sheet(self.term, self.halo, base, outer, inner)

    def log_nodes(self, coefficients: Tensor) -> Tensor:
        """`coefficients` is [points, halos, b, m]."""
        first, *rest = (coefficients.index_select(1, self.halo) @ self.outer).split(1, -2)
        total = self.base + first
        for factor, function in zip(rest, self.inner, strict=True):
            total = torch.addcmul(total, factor, function)
        return total

    def moments(self, coefficients: Tensor) -> tuple[Tensor, Tensor, Tensor | None]:
        """Each row's ln sum, and the mean and the covariance of the basis over its nodes."""
        log_nodes = self.log_nodes(coefficients)
        if log_nodes.shape[-2:].numel() == 1:
            inner = torch.cat([torch.ones_like(log_nodes), *self.inner], -2)
            return log_nodes[..., 0, 0], (inner * self.outer.mT).flatten(-2), None
        peak = log_nodes.detach().amax((-2, -1), keepdim=True)
        weight = (log_nodes - peak).exp_()
        weighted = [weight, *(weight * function for function in self.inner)]
        size = len(weighted)
        pairs = list(itertools.combinations_with_replacement(range(size), 2))
        products = weighted + [weighted[b] * self.inner[c - 1] for b, c in pairs[size:]]
        summed = torch.stack([product.sum(-2) for product in products], -2)
        total = summed[..., 0, :].sum(-1)
        summed = summed / total[..., None, None]
        mean = (summed[..., :size, :] @ self.outer.mT).flatten(-2)
        second = (summed[..., None, :] * self.outer[..., None, :, :]).flatten(
            -3, -2
        ) @ self.outer.mT
        blocks = dict(zip(pairs, second.chunk(len(pairs), -2), strict=True))
        rows = [[blocks[min(b, c), max(b, c)] for c in range(size)] for b in range(size)]
        second = torch.cat([torch.cat(row, -1) for row in rows], -2)
        return total.log() + peak[..., 0, 0], mean, second - mean[..., None] * mean[..., None, :]

    def log_sum(self, coefficients: Tensor) -> Tensor:
        return self.log_nodes(coefficients).flatten(-2).logsumexp(-1)


@dataclass(frozen=True)
class Coefficients:
    """ln(likelihood x prior) of each halo, as a function of x [points, halos, coefficients]."""

    tracers: Sequence[Sheet]
    normalizer: Sheet
    widths: Tensor  # [b, m]
    n_halos: int
    mix: Mixer | None

    def zero(self) -> Tensor:
        return self.widths.new_zeros(len(self.normalizer.base), self.n_halos, self.widths.numel())

    def scaled(self, x: Tensor) -> Tensor:
        return x.unflatten(-1, self.widths.shape) * self.widths

    @torch.no_grad()
    def solve(self, start: Tensor) -> tuple[Tensor, Tensor]:
        """The best coefficients, and ln of the integral over them."""
        x, (value, step, gain, log_det) = start, self._newton(start)
        reach = torch.ones_like(value)
        for _ in range(_MOST_STEPS):
            going = (gain > _TOLERANCE) & (reach > 1e-6)
            if not _any(going):
                break
            trial = x + (going * reach * (30 / gain).sqrt().clamp(max=1))[..., None] * step
            found = self._newton(trial)
            better = going & (found[0] >= value - 1e-13 * value.abs())
            # Rounding sets a floor to the gain, which a step then fails to lower.
            stalled = better & (gain < 1e-12) & (found[2] > 0.1 * gain)
            reach = torch.where(better, (4 * reach).clamp(max=1), reach / 4).masked_fill(stalled, 0)
            x, step = trial.where(better[..., None], x), found[1].where(better[..., None], step)
            value, gain, log_det = (
                new.where(better, old)
                for new, old in zip(found[:1] + found[2:], (value, gain, log_det), strict=True)
            )
        return x, value - log_det / 2

    def differentiable(self, best: Tensor) -> Tensor:
        """The same integral for autograd. Each Newton step from the peak adds exact derivatives."""
        for _ in range(2):
            best = best + self._newton(best)[1]
        value, _, _, log_det = self._newton(best)
        return value - log_det / 2

    def information(self, x: Tensor) -> Tensor:
        """The precision of the coefficients, [points, halos, coefficients, coefficients]."""
        factor = self._factor(*self._derivatives(x)[2:])
        return factor @ factor.mT

    def per_tracer(self, x: Tensor) -> list[tuple[Tensor, Tensor]]:
        """ln p of each sheet's rows, and the members' part of it."""
        log_count = self.normalizer.log_sum(self.scaled(x))
        return [self._normalized(s, s.log_sum(self.scaled(x)), log_count) for s in self.tracers]

    def _normalized(
        self, sheet: Sheet, log_sum: Tensor, log_count: Tensor
    ) -> tuple[Tensor, Tensor]:
        log_p = log_sum - log_count.index_select(1, sheet.term.per_row["selection"])
        return (log_p, log_p) if self.mix is None else self.mix(sheet.term, log_p)

    def _newton(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor]:
        """The value, the step, twice what that should gain, and ln det of the curvature."""
        value, slope, expected, missing = self._derivatives(x)
        slope, factor = slope * self.widths.flatten() - x, self._factor(expected, missing)
        half = torch.linalg.solve_triangular(factor, slope[..., None], upper=False)
        step = torch.linalg.solve_triangular(factor.mT, half, upper=True)[..., 0]
        log_det = 2 * factor.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return value - x.square().sum(-1) / 2, step, half.square().sum((-2, -1)), log_det

    def _factor(self, expected: Tensor, missing: Tensor | None) -> Tensor:
        """The Cholesky factor of the curvature, with the prior's."""
        widths = self.widths.flatten()
        square = widths * widths[:, None]
        expected = expected * square + torch.ones_like(widths).diag()
        factor, failed = torch.linalg.cholesky_ex(
            expected if missing is None else expected - missing * square
        )
        if missing is not None and _any(failed):  # far from the peak, errors can make ln L convex
            usable = (failed == 0)[..., None, None]
            factor = torch.linalg.cholesky_ex(expected - missing * square * usable).L
        return factor

    def _derivatives(self, x: Tensor) -> tuple[Tensor, Tensor, Tensor, Tensor | None]:
        """ln L, its slope, and two parts of its curvature: that of exact rows, and the loss."""
        scaled = self.scaled(x)
        log_count, model_mean, model_covariance = self.normalizer.moments(scaled)
        assert model_covariance is not None
        value, slope, count = x.new_zeros(x.shape[:-1]), 0 * x, torch.zeros_like(log_count)
        missing = None

        def per_halo(sheet: Sheet, rows: Tensor) -> Tensor:
            return rows.new_zeros(len(x), self.n_halos, *rows.shape[2:]).index_add_(
                1, sheet.halo, rows
            )

        for sheet in self.tracers:
            log_sum, mean, covariance = sheet.moments(scaled)
            log_p, log_member = self._normalized(sheet, log_sum, log_count)
            member, selection = (log_member - log_p).exp(), sheet.term.per_row["selection"]
            weight = sheet.term.tempered(member)
            value = value + per_halo(sheet, sheet.term.tempered(log_p))
            slope = slope + per_halo(sheet, weight[..., None] * mean)
            count = count.index_add(1, selection, weight)
            if self.mix is not None:
                excess = mean - model_mean.index_select(1, selection)
                doubt = (1 - member)[..., None, None] * excess[..., None] * excess[..., None, :]
                covariance = doubt if covariance is None else covariance + doubt
            if covariance is not None:
                own = per_halo(sheet, weight[..., None, None] * covariance)
                missing = own if missing is None else missing + own
        slope = slope - per_halo(self.normalizer, count[..., None] * model_mean)
        expected = per_halo(self.normalizer, count[..., None, None] * model_covariance)
        return value, slope, expected, missing
