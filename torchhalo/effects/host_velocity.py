"""A host whose velocity along the line of sight is not quite the one that was given."""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError
from torchhalo.numerics.newton import Maximum, Objective, box_of, invert
from torchhalo.numerics.parameter import Parameter
from torchhalo.numerics.segments import segment_range
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.selected import Selected
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template

_OFFSET = Parameter("v_offset", -3e5, 3e5, scale=300.0, unit="km/s", hidden=True)
_USUAL_ERROR = 90.0  # km/s, where nobody states one
_OWN_MOTION = 30.0  # km/s: a central galaxy is not quite at rest in its halo
_FREEDOM = 3  # of the Student's t prior, whose tails let a plain mistake be found
_STEP = 0.1  # in lg M
_FAR = 0.35  # in units of V200


@dataclass(frozen=True)
class HostVelocity(Effect):
    """Fit the host's velocity against the given one. `error` overrides the table's, in km/s."""

    error: float | None = None

    def __post_init__(self) -> None:
        if self.error is not None and not 0 < self.error < math.inf:
            raise InputError(f"the host's velocity error is {self.error}; give 0 or more km/s.")

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_OFFSET,)

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return has_groups(tracers) and "v_los" in tracers

    def constants(self, selected: Selected) -> Values:
        tracers = selected.tracers
        stated = segment_range(tracers.get("host_v_err", -1), tracers.halo, tracers.n_halos)[1]
        width = (stated**2 + _OWN_MOTION**2).sqrt().where(stated >= 0, _USUAL_ERROR)
        return {"host_v_err": width if self.error is None else torch.full_like(width, self.error)}

    def start(self, selected: Selected) -> Values:
        return {_OFFSET.name: selected.core.centre} if selected.core else {}

    def log_prior(self, values: Values) -> Tensor:
        width = values["host_v_err"]
        return log_student(values[_OFFSET.name] / width, _FREEDOM) - width.log()

    def at_nodes(self, data: Values, host: Callable[[str], Tensor]) -> Values:
        return {"centre": host(_OFFSET.name)}

    def settle(self, best: Maximum, posterior: Objective, all: Sequence[Parameter]) -> Maximum:
        """A fitted mean takes one degree of freedom from the dispersion, which biases the mass low.

        Laplace's integral over it adds -ln(curvature) / 2, and one Newton step follows that slope.
        """
        k, (lower, upper, _) = all.index(_OFFSET), box_of(all, best.x)
        ridge = best.covariance[:, 0].nan_to_num()
        beside = (best.x + (_STEP * ridge / ridge[:, :1]).nan_to_num()).clamp(lower, upper)
        change = -posterior.derivatives(beside)[2][:, k, k] / invert(best.covariance)[0][:, k, k]
        slope = (-0.5 * change.log() / _STEP).nan_to_num().clamp(0, math.log(10) / 3)
        usable = best.converged & ~best.at_bound.any(-1)
        shift = torch.zeros_like(ridge)  # the nuisances stay where the data put them
        shift[:, :2] = ridge[:, :2] * (slope.minimum(1 / ridge[:, 0].sqrt()) * usable)[:, None]
        return replace(best, x=(best.x + shift).clamp(lower, upper))

    def notices(self, values: Values, halo: Halo) -> Iterator[tuple[Tensor, str]]:
        offset, error = values[_OFFSET.name], values[f"{_OFFSET.name}_err"]
        far = offset.abs() > (_FAR * halo.circular_velocity(halo.r200)).maximum(3 * error)
        if far.any():
            most = float(offset[far][offset[far].abs().argmax()])
            yield far, (
                f"the galaxies move at {'up to ' * (int(far.sum()) > 1)}{most:+.0f} km/s against "
                "the host. That offset is fitted, as v_offset. Check the host's redshift, and "
                "that the velocities are relative to it"
            )  # fmt: skip

    def drawn(self, size: int, generator: torch.Generator) -> dict[str, Tensor]:
        """So many offsets from the prior, by name."""
        normal = torch.randn(1 + _FREEDOM, size, generator=generator, dtype=torch.float64)
        student = normal[0] * normal[1:].square().mean(0).rsqrt()
        return {_OFFSET.name: (self.error or _USUAL_ERROR) * student}

    def mock_observed(
        self, columns: Values, found: Tensor, truth: Values, uniform: Callable[[], Tensor]
    ) -> tuple[Values, Tensor]:
        if "r_proj" not in columns:
            return columns, found
        return {**columns, "v_los": columns["v_los"] + truth[_OFFSET.name]}, found

    def settings(self) -> dict[str, Any]:
        return {"host_velocity_error": self.error}

    def describe(self) -> Iterator[tuple[str, str]]:
        width = f"{self.error:g} km/s" if self.error else f"its error, or {_USUAL_ERROR:g} km/s"
        yield "host", f"its velocity is fitted, with a heavy-tailed prior as wide as {width}"


def has_groups(tracers: Tracers) -> bool:
    """Whether a table is projected, and has the two rows in a halo that a nuisance would need."""
    return tracers.frame == "projected" and bool((torch.bincount(tracers.halo) > 1).any())


def log_student(x: Tensor, freedom: int) -> Tensor:
    """ln of the density of Student's t."""
    scale = math.lgamma((freedom + 1) / 2) - math.lgamma(freedom / 2)
    return scale - 0.5 * (math.log(freedom * math.pi) + (freedom + 1) * (x**2 / freedom).log1p())
