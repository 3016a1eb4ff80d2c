"""A stack whose hosts' masses follow one of their properties."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from torchhalo.data.tracers import Tracers
from torchhalo.errors import InputError, some
from torchhalo.numerics.parameter import Parameter
from torchhalo.observe.effect import Effect, Values
from torchhalo.templates.base import Template


@dataclass(frozen=True)
class PowerLaw(Effect):
    """In a stack, a host has lg M = lg_m200 + mass_slope (host_property - `pivot`).

    Args:
        pivot: the value of the column `host_property` at which lg_m200 is quoted, in its unit.

    Example:
        >>> PowerLaw(10.5).host_values({"lg_m200": 12.0, "mass_slope": 2.0, "host_property": 11.0})
        {'lg_m200': 13.0}
    """

    pivot: float

    host_columns = ("host_property",)

    @property
    def parameters(self) -> tuple[Parameter, ...]:
        return (Parameter("mass_slope", -5.0, 5.0, scale=1.0),)

    def applies(self, tracers: Tracers, template: Template) -> bool:
        if (unknown := tracers.get("host_property").isnan()).any():
            raise InputError(
                "a power law needs host_property for every tracer, but it is missing for "
                f"{some(tracers.describe(unknown))}."
            )
        return True

    def host_values(self, values: Values) -> Values:
        offset = values["host_property"] - self.pivot
        return {"lg_m200": values["lg_m200"] + values["mass_slope"] * offset}

    def settings(self) -> dict[str, Any]:
        return {"pivot": self.pivot}

    def describe(self) -> Iterator[tuple[str, str]]:
        yield "power law", f"M200 is quoted at a host property of {self.pivot:g}"
