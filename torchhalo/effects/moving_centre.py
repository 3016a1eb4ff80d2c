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
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.selected import Selected
from torchhalo.templates.base import Template
from torchhalo.units import strip_units

#: Of the default prior on each axis, in units of the tracers' dispersion: about 0.065 V200.
CENTRE_WIDTH = 0.09
_NAMES = ("centre_vx", "centre_vy", "centre_vz")
_HIDDEN = tuple(Parameter(x, -math.inf, math.inf, 200.0, unit="km/s", hidden=True) for x in _NAMES)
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
            for name, mean in zip(_NAMES, self.mean, strict=True)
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
        centre, (lower, upper, _) = slice(first, first + len(_NAMES)), box_of(all, best.x)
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

    def mock_motion(self, position: Tensor, velocity: Tensor, truth: Values) -> Tensor:
        return velocity + torch.stack([truth[name] for name in _NAMES], -1)

    def settings(self) -> dict[str, Any]:
        return {"moving_centre": {"sigma": self.sigma, "mean": list(self.mean)}}


@dataclass(frozen=True)
class UsualCentre(Effect):
    """The same motion, integrated out, under a prior whose width follows the host's speeds."""

    needs_vectors = True
    refines_template = True
    leaves_template = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return _HIDDEN

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return tracers.frame in _DIRECTED and any(v in tracers for v in VELOCITIES[tracers.frame])

    def constants(self, selected: Selected) -> Values:
        return {"centre_width": CENTRE_WIDTH * selected.dispersion.nan_to_num(100.0)}

    def log_prior(self, values: Values) -> Tensor:
        width, (x, y, z) = values["centre_width"], (values[name] for name in _NAMES)
        return (x**2 + y**2 + z**2) * (-0.5 / width**2) - 3 * (math.sqrt(2 * math.pi) * width).log()

    def at_nodes(self, data: Values, host: Callable[[str], Tensor]) -> Values:
        return _from_centre(data, host)

    def settings(self) -> dict[str, Any]:
        return {"usual_centre": CENTRE_WIDTH}


def _from_centre(data: Values, host: Callable[[str], Tensor]) -> Values:
    return {v: data[v] - host(f"centre_{v}") for v in ("vx", "vy", "vz") if v in data}


def require_directions(tracers: Tracers, effect: str) -> None:
    if tracers.frame not in _DIRECTED:
        raise InputError(f"{effect} needs directions: x y z vx vy vz, or heliocentric ones.")
