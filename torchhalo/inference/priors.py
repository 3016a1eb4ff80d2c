"""Priors. Any function from a `Halo` to ln p, element by element, is one; a list multiplies."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

from torch import Tensor

from torchhalo.errors import InputError
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_function import log_mass_function
from torchhalo.templates.base import Template

Prior = Callable[[Halo], Tensor]


def halo_mass_function(halo: Halo) -> Tensor:
    """The prior for a halo picked at random from the universe."""
    return log_mass_function(halo.lg_m200, halo.cosmology)


@dataclass(frozen=True)
class EnclosedMass:
    """An outside measurement: M(<`radius` kpc) = `mass` +- `error` in Msun."""

    radius: float
    mass: float
    error: float

    def __post_init__(self) -> None:
        if not (self.radius > 0 and self.mass > 0 and self.error > 0):
            raise InputError(f"the radius, mass and error must all be positive, but got {self}.")

    def __call__(self, halo: Halo) -> Tensor:
        return -0.5 * ((halo.enclosed_mass(self.radius) - self.mass) / self.error) ** 2


def resolve_priors(prior: str | Prior | Sequence[str | Prior], template: Template) -> list[Prior]:
    """The factors of a prior. With none it is flat in lg M and lg c."""
    named: dict[str, list[Prior]] = {
        "mc": [template.info.concentration],
        "hmf": [halo_mass_function],
        "flat": [],
    }
    factors: list[Prior] = []
    for part in prior if isinstance(prior, Sequence) and not isinstance(prior, str) else [prior]:
        if not callable(part) and str(part) not in named:
            raise InputError(f"unknown prior {part!r}; choose from {', '.join(named)}.")
        factors += named[part] if isinstance(part, str) else [part]
    return factors
