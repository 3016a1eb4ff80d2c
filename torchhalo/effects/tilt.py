"""Projected members that are more or less central than the template's, in the same potential."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.effects.host_velocity import has_groups, log_student
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.observe.selected import Selected
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.moments import TILT

_TILT = Parameter("tilt", TILT.start, TILT.stop, scale=4.0, hidden=True)
_WIDTH, _FREEDOM = 1.2, 8
_MOST_BLUR = 2.5  # the factor on that width


@dataclass(frozen=True)
class Tilt(Effect):
    """f is the template times exp(-tilt E), so the galaxies' spread no longer sets c.

    The members of poor groups are also slowed, as far as the template's `Cylinder` says.
    """

    leaves_template = refines_template = True

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (_TILT,)

    def applies(self, tracers: Tracers, template: Template) -> bool:
        return has_groups(tracers)

    def constants(self, selected: Selected) -> Values:
        assert selected.core is not None
        core = selected.core
        # Where errors hide the dispersion, this prior would let the galaxies' spread set the mass.
        blur = ((core.richness + 0.01) / (core.measured + 0.01)).sqrt().clamp(max=_MOST_BLUR)
        return {"richness": core.richness, "tilt_width": _WIDTH * blur}

    def log_prior(self, values: Values) -> Tensor:
        width = values["tilt_width"]
        return log_student(values[_TILT.name] / width, _FREEDOM) - width.log()

    def host_state(self, state: Values, halo: Halo, template: Template) -> Values:
        if "richness" not in state:  # a mock in three dimensions
            return {}
        log_v_s = state["log_v_s"] + template.info.cylinder.log_speed(state["richness"])
        return {"log_r200": nfw.log_r200(halo.lg_m200, halo.cosmology), "log_v_s": log_v_s}

    def settings(self) -> dict[str, Any]:
        return {"tilt": True}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "members", "the template times exp(-tilt E); a positive tilt is more central"


def untilted(values: Values) -> Values:
    """The same halos with the template's own DF."""
    if _TILT.name not in values:
        return values
    return {**values, _TILT.name: torch.zeros_like(values[_TILT.name])}
