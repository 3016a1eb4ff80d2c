"""A model bound to its data, as samplers and optimisers see it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.errors import InputError, warn
from torchhalo.inference.averaging import Average
from torchhalo.inference.branches import averages, branches, frees_projected
from torchhalo.inference.marginal import LaplacePart, Method, Part, SummedPart
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.peaks import slope_and_value
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk, Problem
from torchhalo.numerics.mixtures import ramp
from torchhalo.numerics.newton import Derivatives
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.selection.windows import default_window_notice

_SMALL_SLOPE = (0.3, 0.6)  # standard deviations by which it would move the maximum
_NOTHING = -1e30  # stands in for ln 0, whose gradients would be NaN


@dataclass(frozen=True, repr=False)
class BoundModel:
    """A model with its data prepared once, for samplers. Get one from `HaloModel.bind`.

    Example:
        >>> model.bind(tracers, fit=fit).names
        ('lg_m200', 'lg_c')
    """

    _parts: tuple[Part, ...]  # in the default fit, a halo is in one for each of its DFs
    _batched: bool
    _size: int
    _first: int  # how many parts hold each halo's first DF
    # The fit, and the value and slope there that Laplace's method leaves out. See `_recentred`.
    _centre: tuple[Tensor, Tensor, Tensor] | None = None

    @classmethod
    def _of(cls, problem: Problem, quiet: bool = False) -> "BoundModel":
        batched, size = problem.labels is not None, problem.n_halos
        if not (averages(problem) or frees_projected(problem)):
            chunks = [group.whole() for group in problem.groups()]
            _check(problem, chunks, quiet)
            return cls(tuple(map(SummedPart.of, chunks)), batched, size, len(chunks))
        found, average = list(branches(problem)), Average(problem)
        _check(problem, [branch.peak.chunk for branch in found], quiet)
        for branch in found:
            average.add(branch)
        first = sum(branch.choice is found[0].choice for branch in found)
        bound = cls(tuple(map(LaplacePart.of, found)), batched, size, first)
        return bound._recentred(average)

    def _recentred(self, average: Average) -> "BoundModel":
        """Remove the small slope at the fit, so that the fit is the maximum.

        It arises as the fit takes each component to be Gaussian in all parameters, and this
        function only in the hidden ones, and as it leans to the mean. A large slope
        is the posterior's true shape, and stays.
        """
        best, covariance, log_prob = average.best()
        slope, value = slope_and_value(lambda x: self._at(Posterior.log_prob, x), best)
        lower, upper, _ = (end[: best.shape[-1]] for end in self._parts[0].posterior.box(best))
        slope = slope.where((best > lower) & (best < upper), 0).nan_to_num()
        size = ((covariance * slope[..., None] * slope[..., None, :]).sum((1, 2)) + 1e-12).sqrt()
        offset = (log_prob - value).where((log_prob - value).abs() < 1, 0)
        kept = 1 - ramp(size, *_SMALL_SLOPE)
        return replace(self, _centre=(best, offset, slope * kept[:, None]))

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the last dimension of `params`."""
        return shown_names(self._parts[0].posterior.parameters)

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        """The prepared terms of each population, for code that builds on them."""
        return tuple(
            one for part in self._parts[: self._first] for one in part.posterior.likelihoods
        )

    def log_prob(self, params: Any) -> Tensor:
        """ln(likelihood x prior), and -inf outside the parameters' bounds.

        Args:
            params: [..., parameters] for one halo, and [..., halos or 1, parameters] for a batch.
                The result has the same shape without the last dimension.

        Example:
            >>> model.bind(tracers).log_prob([[12.0, 0.9], [12.0, 3.0]]).isfinite().tolist()
            [True, False]
        """
        return self._evaluate(Posterior.log_prob, params)

    def log_likelihood(self, params: Any) -> Tensor:
        """The same without the prior or the bounds.

        Args:
            params: as for `log_prob`.

        Example:
            >>> model.bind(tracers).log_likelihood([[12.0, 0.9], [12.3, 0.9]]).shape
            torch.Size([2])
        """
        return self._evaluate(Posterior.log_likelihood, params)

    def derivatives(self, x: Tensor) -> Derivatives:
        """The value, gradient and Hessian of `log_prob`, each with a first dimension of halos.

        Args:
            x: the parameters, [halos, parameters].

        Example:
            >>> model.bind(tracers).derivatives(fit.params[None])[2].shape
            torch.Size([1, 2, 2])
        """
        if len(self._parts) == 1 and type(self._parts[0]) is Part:
            return self._parts[0].posterior.derivatives(x)
        with torch.enable_grad():
            x = x.detach().requires_grad_()
            value = replace(self, _batched=True).log_prob(x)
            (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
            rows = [torch.autograd.grad(s.sum(), x, retain_graph=True)[0] for s in slope.T]
        return value.detach(), slope.detach(), torch.stack(rows, 1)

    def to(self, device: Any) -> "BoundModel":
        """A copy on another device.

        Args:
            device: a torch device, or its name.

        Example:
            >>> on_cpu = model.bind(tracers).to("cpu")
        """
        centre: Any = self._centre and tuple(x.to(device) for x in self._centre)
        return replace(self, _parts=tuple(part.to(device) for part in self._parts), _centre=centre)

    def _evaluate(self, method: Method, params: Any) -> Tensor:
        values = self._at(method, self._with_halo_axis(params))
        return values if self._batched else values[..., 0]

    def _at(self, method: Method, params: Tensor) -> Tensor:
        """From [..., halos, parameters] to [..., halos]."""
        each = [part.evaluate(method, params[..., part.halos, :]) for part in self._parts]
        total = each[0]
        if len(each) > 1 or total.shape[-1] < self._size:
            order, empty = (
                torch.arange(self._size, device=params.device),
                params[..., 0] * 0 + _NOTHING,
            )
            pairs = zip(self._parts, each, strict=True)
            spread = [
                empty.index_copy(-1, order[one.halos], x.clamp(min=_NOTHING)) for one, x in pairs
            ]
            total = torch.stack(spread).logsumexp(0)
            total = total.masked_fill(total < _NOTHING / 2, -torch.inf)
        if self._centre is None:
            return total
        best, value, slope = self._centre
        return total + value - ((params - best) * slope).sum(-1)

    def _with_halo_axis(self, params: Any) -> Tensor:
        like = self.likelihoods[0].normalizer.per_row["count"]
        params = torch.as_tensor(params, dtype=like.dtype, device=like.device)
        shape, names = list(params.shape), self.names
        halos = self._size
        if not self._batched or params.ndim == 1:
            params = params.unsqueeze(-2) if shape else params
        if not shape or shape[-1] != len(names) or params.shape[-2] not in (1, halos):
            expected = f"[..., {f'{halos} or 1, ' * self._batched}{len(names)}]"
            raise InputError(f"params must have shape {expected} for {names}, not {shape}.")
        return params.expand(*params.shape[:-2], halos, -1)


@dataclass(frozen=True, kw_only=True, repr=False)
class Averaged(Posterior):
    """The default fit's posterior, in which only the parameters of `params` are left."""

    bound: BoundModel

    @classmethod
    def of(cls, problem: Problem) -> tuple["Averaged", Tensor]:
        """It, and the fit [halos, parameters]."""
        bound = BoundModel._of(problem, quiet=True)
        assert bound._centre is not None
        first = bound._parts[0].posterior
        own: dict[str, Any] = {
            "parameters": first.parameters[: len(bound.names)],
            "likelihoods": tuple(x for part in bound._parts for x in part.posterior.likelihoods),
            "mass_model": replace(first.mass_model, cosmology=problem.cosmology),
        }
        return cls(**vars(first) | own, bound=bound), bound._centre[0]

    def split(self, test: Callable[[Posterior], bool]) -> list["Averaged"]:
        """The DFs that pass a test and those that do not, if there are any. They sum to this."""
        sides = (
            [p for p in self.bound._parts if test(p.posterior) == side] for side in (True, False)
        )
        return [
            replace(
                self,
                bound=replace(self.bound, _parts=tuple(parts)),
                likelihoods=tuple(x for part in parts for x in part.posterior.likelihoods),
            )
            for parts in sides
            if parts
        ]

    def log_prob(self, x: Tensor) -> Tensor:
        return self.bound._at(Posterior.log_prob, x)

    def derivatives(self, x: Tensor) -> Derivatives:
        return self.bound.derivatives(x)


def _check(problem: Problem, chunks: list[Chunk], quiet: bool) -> None:
    if not any(chunk.posterior.n_tracers.any() for chunk in chunks):
        raise problem.nothing_inside()
    from_data = {name for c in chunks for s in c.selected for name in s.windows.from_data}
    if from_data and not quiet:
        warn(default_window_notice(from_data))
