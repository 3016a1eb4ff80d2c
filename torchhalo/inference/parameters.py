"""The fitted parameters: lg M200 and lg c, then whichever nuisances the model has."""

import math
from dataclasses import dataclass

from torch import Tensor

from torchhalo.errors import InputError


@dataclass(frozen=True)
class MovingCentre:
    """Fit the velocity of the halo's rest frame, with a Gaussian prior in km/s on each axis."""

    sigma: float = 30.0
    mean: tuple[float, float, float] = (0.0, 0.0, 0.0)

    def __post_init__(self) -> None:
        if not 0 < self.sigma < math.inf or len(self.mean) != 3:
            raise InputError("a moving centre needs a positive sigma and three means, in km/s.")


@dataclass(frozen=True)
class PowerLaw:
    """In a stack, a host has lg M = lg_m200 + mass_slope (host_property - `pivot`)."""

    pivot: float


@dataclass(frozen=True)
class Parameter:
    name: str
    lower: float
    upper: float
    scale: float  # the longest step that the optimiser takes
    start: float = 0.0


LG_M200 = Parameter("lg_m200", 8.0, 17.0, scale=0.5)
LG_C = Parameter("lg_c", 0.0, 2.0, scale=0.4)
INTERLOPER_FRACTION = Parameter("interloper_fraction", 1e-4, 0.95, scale=0.2, start=0.1)
MASS_SLOPE = Parameter("mass_slope", -5.0, 5.0, scale=1.0)
CENTRE = ("centre_vx", "centre_vy", "centre_vz")


def parameters_of(
    centre: MovingCentre | None, interlopers: bool, power_law: PowerLaw | None
) -> tuple[Parameter, ...]:
    parameters = [LG_M200, LG_C]
    if centre is not None:
        for name, mean in zip(CENTRE, centre.mean, strict=True):
            parameters.append(Parameter(name, -math.inf, math.inf, 2 * centre.sigma, start=mean))
    parameters += [INTERLOPER_FRACTION] * interlopers + [MASS_SLOPE] * (power_law is not None)
    return tuple(parameters)


def column(parameters: tuple[Parameter, ...], field: str, like: Tensor) -> Tensor:
    """One field of every parameter, as a tensor."""
    return like.new_tensor([getattr(parameter, field) for parameter in parameters])
