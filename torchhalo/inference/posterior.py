"""ln p of a batch of halos as a function of all their parameters, hidden ones too."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, Self

import torch
from torch import Tensor

from torchhalo.inference.priors import Prior, log_prior_of
from torchhalo.numerics import jet
from torchhalo.numerics.newton import Derivatives, box_of
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Evaluator, Likelihood
from torchhalo.physics.mass_model import MassModel


@dataclass(frozen=True, kw_only=True, repr=False)
class Posterior:
    """Points x are [..., halos, parameters], and results [..., halos]."""

    parameters: tuple[Parameter, ...]
    likelihoods: tuple[Likelihood, ...]
    priors: Sequence[Prior]
    effects: tuple[Effect, ...]
    mass_model: MassModel
    n_tracers: Tensor  # [halos]
    constants: Values = field(default_factory=dict)  # each [halos]
    compiled: Evaluator | None = None

    def box(self, like: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The parameters' lower bounds, upper bounds and scales."""
        return box_of(self.parameters, like)

    def named(self, x: Tensor) -> Values:
        columns = zip(self.parameters, x.unbind(-1), strict=True)
        return {**self.constants, **{p.name: value for p, value in columns}}

    def variables(self, x: Tensor) -> Values:
        """As `named`, with a jet for each parameter."""
        columns = zip(self.parameters, x.T.contiguous(), strict=True)
        varied = {p.name: jet.variable(value, k) for k, (p, value) in enumerate(columns)}
        return {**self.constants, **varied}

    def log_prob(self, x: Tensor) -> Tensor:
        """ln(likelihood x prior), and -inf outside the parameters' bounds."""
        lower, upper, _ = self.box(x)
        outside = ((x < lower) | (x > upper)).any(-1)
        values = self.named(x.clamp(lower, upper).where(outside[..., None], x))
        total = self._log_likelihood(values) + self._log_prior(values)
        return total.masked_fill(outside, -torch.inf)

    def log_likelihood(self, x: Tensor) -> Tensor:
        """The same without the bounds, or any prior but those on hidden parameters."""
        values = self.named(x)
        hiding = [e for e in self.effects if any(parameter.hidden for parameter in e.parameters)]
        return _plus_priors(self._log_likelihood(values), hiding, values)

    def derivatives(self, x: Tensor) -> Derivatives:
        """The value, gradient and Hessian of ln p at x [halos, parameters], without autograd."""
        values = self.variables(x)
        total = jet.as_jet(self._log_likelihood(values) + self._log_prior(values))
        return total.value, total.gradient(x.shape[-1]), total.hessian(x.shape[-1])

    def select(self, keep: Tensor) -> Self:
        """The posterior of the halos in a mask."""
        likelihoods = tuple(likelihood.select(keep) for likelihood in self.likelihoods)
        return replace(self._per_halo(lambda x: x[keep]), likelihoods=likelihoods)

    def to(self, device: Any) -> Self:
        likelihoods = tuple(likelihood.to(device) for likelihood in self.likelihoods)
        return replace(self._per_halo(lambda x: x.to(device)), likelihoods=likelihoods)

    def _per_halo(self, change: Callable[[Tensor], Tensor]) -> Self:
        constants = {name: change(x) for name, x in self.constants.items()}
        count, mass_model = change(self.n_tracers), self.mass_model.map(change)
        return replace(self, n_tracers=count, constants=constants, mass_model=mass_model)

    def _log_likelihood(self, values: Values) -> Tensor:
        totals = [likelihood.of_halos(values, self.compiled) for likelihood in self.likelihoods]
        return sum(totals[1:], totals[0])

    def _log_prior(self, values: Values) -> Tensor:
        return _plus_priors(
            log_prior_of(self.priors, self.mass_model, values), self.effects, values
        )


def _plus_priors(total: Tensor, effects: Sequence[Effect], values: Values) -> Tensor:
    for effect in effects:
        total = total + effect.log_prior(values)
    return total
