"""A halo whose rest frame moves against the centre from which velocities were measured."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.schema import VELOCITIES
from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError
from torchhalo.numerics.newton import Maximum, Objective, box_of
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import segment_sum
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.selected import Selected
from torchhalo.templates.base import Template
from torchhalo.units import strip_units

#: Of the default prior on each axis, in units of the tracers' dispersion.
CENTRE_WIDTH = 0.25
_WILD = 6.0  # dispersions: a faster row has no say
NAMES = ("centre_vx", "centre_vy", "centre_vz")
_DIRECTED = ("cartesian", "heliocentric")


@dataclass(frozen=True)
class MovingCentre(Effect):
    """Fit the velocity of the halo's rest frame, as `centre_vx`, `centre_vy` and `centre_vz`.

    Args:
        sigma: the width of the Gaussian prior on each axis, in km/s.
        mean: the prior's three means, in km/s.

    Example:
        >>> [parameter.name for parameter in MovingCentre(sigma=20).parameters]
        ['centre_vx', 'centre_vy', 'centre_vz']
    """

    sigma: float = 30.0
    mean: tuple[float, float, float] = (0.0, 0.0, 0.0)

    needs_vectors = True

    def __post_init__(self) -> None:
        strip_units(self, sigma="km/s", mean="km/s")
        if not 0 < self.sigma < math.inf or len(self.mean) != 3:
            raise InputError("a moving centre needs a positive sigma and three means, in km/s.")
        object.__setattr__(self, "mean", tuple(map(float, self.mean)))

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return tuple(
            Parameter(name, -math.inf, math.inf, 2 * self.sigma, start=mean, unit="km/s")
            for name, mean in zip(NAMES, self.mean, strict=True)
        )

    def applies(self, tracers: Tracers, template: Template) -> bool:
        require_directions(tracers, "a moving centre")
        return True

    def log_prior(self, values: Values) -> Tensor:
        x, y, z = ((values[p.name] - p.start) / self.sigma for p in self.parameters)
        return -0.5 * (x**2 + y**2 + z**2)

    def at_nodes(self, data: Values, host: Callable[[str], Tensor]) -> Values:
        return _from_centre(data, host)

    def settle(self, best: Maximum, posterior: Objective, all: Sequence[Parameter]) -> Maximum:
        """A fitted centre absorbs three velocity components, which biases the joint maximum low.

        Laplace's integral over it adds -ln(det H) / 2, and one Newton step follows that slope.
        """
        first = all.index(self.parameters[0])
        centre, (lower, upper, _) = slice(first, first + len(NAMES)), box_of(all, best.x)
        covariance = best.covariance.nan_to_num()

        def log_volume(x: Tensor) -> Tensor:
            hessian = posterior.derivatives(x.clamp(lower, upper))[2]
            return -0.5 * (-hessian[:, centre, centre]).logdet()

        slope = torch.zeros_like(best.x)
        for k in range(2):  # across one error each way, which averages over a template's ripples
            step = torch.zeros_like(best.x)
            step[:, k] = covariance[:, k, k].sqrt().clamp(0.02, 0.2)
            slope[:, k] = (log_volume(best.x + step) - log_volume(best.x - step)) / (2 * step[:, k])
        usable = best.converged & ~best.at_bound[:, :2].any(-1) & slope.isfinite().all(-1)
        shift = (covariance @ slope[..., None])[..., 0].where(usable[:, None], 0)
        x = (best.x + shift).clamp(lower, upper)
        return replace(best, x=x, value=posterior.derivatives(x)[0])

    def drawn(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        """So many velocities from the prior, by name.

        Args:
            size: how many.
            generator: of the random numbers, on the CPU.

        Example:
            >>> th.MovingCentre().drawn(5, torch.Generator())["centre_vx"].shape
            torch.Size([5])
        """
        normal = torch.randn(3, size, generator=generator, dtype=torch.float64)
        return {name: self.mean[k] + self.sigma * normal[k] for k, name in enumerate(NAMES)}

    def mock_motion(self, position: Tensor, velocity: Tensor, truth: Values) -> Tensor:
        return velocity + torch.stack([truth[name] for name in NAMES], -1)

    def settings(self) -> dict[str, Any]:
        return {"moving_centre": {"sigma": self.sigma, "mean": list(self.mean)}}


@dataclass(frozen=True)
class UsualCentre(Effect):
    """The same motion, as `centre_of` finds it, under a prior that follows the host's speeds."""

    needs_vectors = True
    refines_template = True
    leaves_template = True

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return tracers.frame in _DIRECTED and any(v in tracers for v in VELOCITIES[tracers.frame])

    def at_nodes(self, data: Values, host: Callable[[str], Tensor]) -> Values:
        return _from_centre(data, host)

    def settings(self) -> dict[str, Any]:
        return {"usual_centre": CENTRE_WIDTH}


def centre_of(likelihood: Likelihood, selected: Selected, values: Values) -> dict[str, Tensor]:
    """Each halo's velocity and its error by name, the `centre_freedom` that it took, and
    `centre_log_weight`, which turns the likelihood at that velocity into its mean over the prior.

    It is odd in the velocities, and a DF's own numbers are even, so it can be found before them.
    For this the tracers are taken as Gaussian, and a row tells as much as its errors allow.
    """
    variance, size = selected.dispersion.nan_to_num(1.0) ** 2, len(selected.count)
    zero = torch.zeros_like(variance)
    state = likelihood.host_state({**values, **dict.fromkeys(NAMES, zero)})
    sums = zero.new_zeros(2, 3, size)
    for term in (x for whole in likelihood.terms if "vx" in whole.data for x in whole.blocks(1)):
        data, halo = term.moved(term.host(state), term.data), likelihood.halo_of_rows(term)
        own = variance.index_select(0, halo)
        velocity = torch.stack([data["vx"], data["vy"], data["vz"]])
        mean, told = velocity[..., 0], torch.ones_like(velocity[..., 0])
        if term.n_nodes > 1:
            squares = velocity.square()
            share = (data["log_weight"] - squares.sum(0) / (2 * own[:, None])).softmax(-1)
            mean = (velocity * share).sum(-1)
            told = 1 - ((squares * share).sum(-1) - mean**2) / own
        excess = (mean.square().sum(0) / (own * _WILD**2)).clamp(max=1e4)
        weight = term.tempered((excess.square().square() + 1).reciprocal())
        sums = sums + segment_sum(torch.stack([mean, told]) * weight, halo, size)
    total, count = sums[0], sums[1].clamp(min=0)
    precision = count + CENTRE_WIDTH**-2
    errors = (f"{name}_err" for name in NAMES)
    found = dict(zip(NAMES, total / precision, strict=True))
    found |= zip(errors, (variance / precision).sqrt(), strict=True)
    pull = (total / precision).square() / (variance * CENTRE_WIDTH**2)
    log_weight = -(pull + (precision * CENTRE_WIDTH**2).log()).sum(0) / 2
    return found | {"centre_freedom": (count / precision).sum(0), "centre_log_weight": log_weight}


def _from_centre(data: Values, host: Callable[[str], Tensor]) -> Values:
    return {v: data[v] - host(f"centre_{v}") for v in ("vx", "vy", "vz") if v in data}


def require_directions(tracers: Tracers, effect: str) -> None:
    if tracers.frame not in _DIRECTED:
        raise InputError(f"{effect} needs directions: x y z vx vy vz, or heliocentric ones.")
