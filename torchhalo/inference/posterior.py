"""A model bound to its data: ln p as a function of the parameters alone."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.errors import InputError
from torchhalo.inference.parameters import CENTRE, MovingCentre, Parameter, column
from torchhalo.inference.priors import Prior
from torchhalo.likelihood.likelihood import Evaluator, Likelihood
from torchhalo.likelihood.terms import HostState
from torchhalo.numerics import jet
from torchhalo.numerics.newton import Derivatives
from torchhalo.numerics.segments import renumber, segment_sum
from torchhalo.physics import nfw
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.halo import Halo


@dataclass(frozen=True)
class Hosts:
    """In a power-law stack, one fitted halo stands for many hosts. Elsewhere a halo is its host."""

    halo: Tensor
    offset: Tensor  # the host's property, less the pivot


@dataclass(frozen=True, kw_only=True, repr=False)
class Posterior:
    """What `HaloModel.bind` returns. It holds the prepared data, so that calls are quick."""

    parameters: tuple[Parameter, ...]
    likelihoods: tuple[Likelihood, ...]
    priors: Sequence[Prior]
    centre: MovingCentre | None
    cosmology: Cosmology
    hosts: Hosts | None
    n_tracers: Tensor  # [halos]
    batched: bool
    compiled: Evaluator | None = None

    @property
    def names(self) -> tuple[str, ...]:
        """The parameters, in the order of the last dimension of `params`."""
        return tuple(parameter.name for parameter in self.parameters)

    def log_prob(self, params: Any) -> Tensor:
        """ln(likelihood x prior), and -inf outside the parameters' bounds.

        `params` is [..., parameters] for one halo, and [..., halos or 1, parameters] for a batch.
        The result has the same shape without the last dimension.
        """
        params = self._with_halo_axis(params)
        lower, upper = (column(self.parameters, end, params) for end in ("lower", "upper"))
        outside = ((params < lower) | (params > upper)).any(-1)
        values = params.clamp(lower, upper).where(outside[..., None], params).unbind(-1)
        total = self._log_likelihood(values) + self._log_prior(values)
        return self._as_given(total.masked_fill(outside, -torch.inf))

    def log_likelihood(self, params: Any) -> Tensor:
        """The same without the prior or the bounds."""
        return self._as_given(self._log_likelihood(self._with_halo_axis(params).unbind(-1)))

    def to(self, device: Any) -> "Posterior":
        hosts = self.hosts and Hosts(self.hosts.halo.to(device), self.hosts.offset.to(device))
        likelihoods = tuple(likelihood.to(device) for likelihood in self.likelihoods)
        n_tracers = self.n_tracers.to(device)
        return replace(self, likelihoods=likelihoods, hosts=hosts, n_tracers=n_tracers)

    def as_batch(self) -> "Posterior":
        """The same, with a dimension for halos even if there is only one."""
        return replace(self, batched=True)

    def derivatives(self, x: Tensor) -> Derivatives:
        """The value, gradient and Hessian of ln p at x [halos, parameters], without autograd."""
        values = [jet.variable(value, k) for k, value in enumerate(x.T.contiguous())]
        total = jet.as_jet(self._log_likelihood(values) + self._log_prior(values))
        return total.value, total.gradient(len(values)), total.hessian(len(values))

    def select(self, keep: Tensor) -> "Posterior":
        """The posterior of the halos in a mask."""
        hosts, keep_host = self.hosts, keep
        if hosts is not None:
            keep_host = keep[hosts.halo]
            hosts = Hosts(renumber(keep)[hosts.halo[keep_host]], hosts.offset[keep_host])
        likelihoods = tuple(likelihood.select(keep_host) for likelihood in self.likelihoods)
        return replace(self, likelihoods=likelihoods, hosts=hosts, n_tracers=self.n_tracers[keep])

    def host_halos(self, values: Sequence[Tensor]) -> tuple[Halo, dict[str, Tensor]]:
        """Each host's halo and nuisances, from one tensor or jet [..., halos] a parameter."""
        named = dict(zip(self.names, values, strict=True))
        if self.hosts is not None:
            named = {name: x.index_select(-1, self.hosts.halo) for name, x in named.items()}
            named["lg_m200"] = named["lg_m200"] + named.pop("mass_slope") * self.hosts.offset
        return Halo(named.pop("lg_m200"), named.pop("lg_c"), self.cosmology), named

    def host_state(self, values: Sequence[Tensor], likelihood: Likelihood) -> HostState:
        """What the densities of one population need of each host."""
        halo, nuisances = self.host_halos(values)
        log_r_s, log_v_s = likelihood.template.info.scaling.log_units(halo)
        log_c = nfw.log_r200(halo.lg_m200, self.cosmology) - log_r_s
        return {"log_r_s": log_r_s, "log_v_s": log_v_s, "log_c": log_c} | nuisances

    def _log_likelihood(self, values: Sequence[Tensor]) -> Tensor:
        totals = [
            likelihood.total(self.host_state(values, likelihood), self.compiled)
            for likelihood in self.likelihoods
        ]
        return self._per_halo(sum(totals[1:], totals[0]))

    def _per_halo(self, per_host: Tensor) -> Tensor:
        if self.hosts is None:
            return per_host
        return segment_sum(per_host, self.hosts.halo, len(self.n_tracers))

    def _log_prior(self, values: Sequence[Tensor]) -> Tensor:
        def of_halo(lg_m200: Tensor, lg_c: Tensor) -> Tensor:
            halo = Halo(lg_m200, lg_c, self.cosmology)
            return sum((prior(halo) for prior in self.priors), torch.zeros_like(lg_m200))

        total = jet.elementwise(of_halo, *values[:2])
        if self.centre is not None:
            for name, mean in zip(CENTRE, self.centre.mean, strict=True):
                offset = (values[self.names.index(name)] - mean) / self.centre.sigma
                total = total - 0.5 * offset**2
        return total

    def _with_halo_axis(self, params: Any) -> Tensor:
        like = self.likelihoods[0].normalizer.per_row["count"]
        params = torch.as_tensor(params, dtype=like.dtype, device=like.device)
        shape, halos = list(params.shape), len(self.n_tracers)
        if not self.batched or params.ndim == 1:
            params = params.unsqueeze(-2) if shape else params
        if not shape or shape[-1] != len(self.names) or params.shape[-2] not in (1, halos):
            expected = f"[..., {f'{halos} or 1, ' * self.batched}{len(self.names)}]"
            raise InputError(f"params must have shape {expected} for {self.names}, not {shape}.")
        return params.expand(*params.shape[:-2], halos, -1)

    def _as_given(self, per_halo: Tensor) -> Tensor:
        return per_halo if self.batched else per_halo[..., 0]
