"""A model bound to its data, as samplers and optimisers see it."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.errors import InputError, warn
from torchhalo.inference.climb import Climb
from torchhalo.inference.marginal import marginal_of
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk, Problem
from torchhalo.numerics.newton import Derivatives
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.selection.windows import default_window_notice


@dataclass(frozen=True, repr=False)
class BoundModel:
    """A model with its data prepared once, for samplers. Get one from `HaloModel.bind`.

    Example:
        >>> model.bind(tracers, fit=fit).names
        ('lg_m200', 'lg_c')
    """

    _parts: tuple[Posterior, ...]  # each of some halos, in the parameters of `params` alone
    _halos: tuple[Tensor, ...]  # which those are
    _likelihoods: tuple[Likelihood, ...]
    _batched: bool
    _like: Tensor  # [halos], of the data's dtype and on their device

    @classmethod
    def _of(cls, problem: Problem) -> "BoundModel":
        like = problem.tables[0].get("r").detach().new_zeros(problem.n_halos)
        order = torch.arange(problem.n_halos, device=like.device)
        chunks = [group.whole() for group in problem.groups()]
        _check(problem, chunks)
        parts = (marginal_of(one, Climb.of(one) if one.stretched else None) for one in chunks)
        likelihoods = tuple(one for chunk in chunks for one in chunk.posterior.likelihoods)
        halos = tuple(order[chunk.halos] for chunk in chunks)
        return cls(tuple(parts), halos, likelihoods, problem.labels is not None, like)

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the last dimension of `params`."""
        return shown_names(self._parts[0].parameters)

    @property
    def likelihoods(self) -> tuple[Likelihood, ...]:
        """The prepared terms of each population, for code that builds on them."""
        return self._likelihoods

    def log_prob(self, params: Any) -> Tensor:
        """ln(likelihood x prior), and -inf outside the parameters' bounds.

        Args:
            params: [..., parameters] for one halo, and [..., halos or 1, parameters] for a batch.
                The result has the same shape without the last dimension.

        Example:
            >>> model.bind(tracers).log_prob([[12.0, 0.9], [12.0, 3.0]]).isfinite().tolist()
            [True, False]
        """
        return self._evaluate(lambda part, x: part.log_prob(x), params)

    def log_likelihood(self, params: Any) -> Tensor:
        """The same without the prior or the bounds.

        Args:
            params: as for `log_prob`.

        Example:
            >>> model.bind(tracers).log_likelihood([[12.0, 0.9], [12.3, 0.9]]).shape
            torch.Size([2])
        """
        return self._evaluate(lambda part, x: part.log_likelihood(x), params)

    def derivatives(self, x: Tensor) -> Derivatives:
        """The value, gradient and Hessian of `log_prob`, each with a first dimension of halos.

        Args:
            x: the parameters, [halos, parameters].

        Example:
            >>> model.bind(tracers).derivatives(fit.params[None])[2].shape
            torch.Size([1, 2, 2])
        """
        pairs = zip(self._parts, self._halos, strict=True)
        found = zip(*(part.derivatives(x[halos]) for part, halos in pairs), strict=True)
        value, gradient, hessian = (torch.cat(each)[self._order] for each in found)
        return value, gradient, hessian

    def to(self, device: Any) -> "BoundModel":
        """A copy on another device.

        Args:
            device: a torch device, or its name.

        Example:
            >>> on_cpu = model.bind(tracers).to("cpu")
        """
        parts = tuple(part.to(device) for part in self._parts)
        halos = tuple(own.to(device) for own in self._halos)
        likelihoods = tuple(one.to(device) for one in self._likelihoods)
        return BoundModel(parts, halos, likelihoods, self._batched, self._like.to(device))

    @property
    def _order(self) -> Tensor:
        """What puts the parts' halos, one after another, back in the order of the batch."""
        return torch.cat(self._halos).argsort()

    def _evaluate(self, method: Callable[[Posterior, Tensor], Tensor], params: Any) -> Tensor:
        params = self._with_halo_axis(params)
        if len(self._parts) == 1:
            values = method(self._parts[0], params)
        else:
            pairs = zip(self._parts, self._halos, strict=True)
            each = [method(part, params[..., halos, :]) for part, halos in pairs]
            values = torch.cat(each, -1)[..., self._order]
        return values if self._batched else values[..., 0]

    def _with_halo_axis(self, params: Any) -> Tensor:
        params = torch.as_tensor(params, dtype=self._like.dtype, device=self._like.device)
        shape, names = list(params.shape), self.names
        halos = len(self._like)
        if not self._batched or params.ndim == 1:
            params = params.unsqueeze(-2) if shape else params
        if not shape or shape[-1] != len(names) or params.shape[-2] not in (1, halos):
            expected = f"[..., {f'{halos} or 1, ' * self._batched}{len(names)}]"
            raise InputError(f"params must have shape {expected} for {names}, not {shape}.")
        return params.expand(*params.shape[:-2], halos, -1)


def _check(problem: Problem, chunks: list[Chunk]) -> None:
    if not any(chunk.posterior.n_tracers.any() for chunk in chunks):
        raise problem.nothing_inside()
    from_data = {name for c in chunks for s in c.selected for name in s.windows.from_data}
    if from_data:
        warn(default_window_notice(from_data))
