"""The forms that a fitted DF takes. Each gives the ln f that its likelihood used.

Their tensors are [points, rows, 1, 1, 1]: a row is one halo's DF, and the points are its best
parameters, perhaps followed by a small step in each.
"""

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import ClassVar

import torch
from torch import Tensor

from torchhalo.df.relaxed.basis import Extent
from torchhalo.df.relaxed.fitted import FittedDF
from torchhalo.df.relaxed.trial import Trial
from torchhalo.df.stretch import log_stretched
from torchhalo.numerics.quadrature import stretch
from torchhalo.observe import densities
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import state_of
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template
from torchhalo.templates.marginals import speed_nodes
from torchhalo.templates.trends import rho_of, trends_of


@dataclass(frozen=True)
class Form:
    """A rigid template in bare NFW, and the base of the others."""

    halo: Halo
    own: Tensor  # the parameters after the halo's, along a further dimension
    columns: Mapping[str, Tensor]  # of the record, each [rows, ...]
    template: Template

    #: Whether the anisotropy is the template's, whatever the data say.
    assumed: ClassVar[bool] = True
    #: How many rows may be evaluated together.
    most_rows: ClassVar[float] = math.inf

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        """Up to a constant. The last dimensions are radii, speeds and directions."""
        data = {"r": r, "speed2": speed2, "momentum2": momentum2}
        return densities.phase_space(self.template, self._state.__getitem__, data)

    def speeds(self, t: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        """A map from [0, 1] to all the speeds at radius r, and its slope."""
        length, unit = (self._state[name][:1].exp() for name in ("log_r_s", "log_v_s"))
        speed, slope = speed_nodes(t, r / length)
        return speed * unit, slope * unit

    def column(self, name: str) -> Tensor:
        return self.columns[name].view(1, -1, 1, 1, 1)

    @cached_property
    def _state(self) -> dict[str, Tensor]:
        return self._typical(state_of(self.halo, {}, self.template, ()))

    def _typical(self, state: Mapping[str, Tensor]) -> dict[str, Tensor]:
        """The units of a typical tracer, which effects such as its stellar mass have moved."""
        return {**state, **{k: state[k] + self.column(k) for k in ("log_r_s", "log_v_s")}}


class Stretched(Form):
    """A template with its five departures, in units that the tracers set."""

    assumed = False

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        shift, slope, stretch, tilt, curve = self.own.unbind(-1)
        x, unit2 = r / self.column("log_r_s").exp(), (2 * self.column("log_v_s")).exp()
        across, rho = (
            momentum2 / r**2 / unit2,
            rho_of(x.log() - trends_of(self.template, None).log_pivot),
        )
        nodes = {"along": speed2 / unit2 - across, "across": across, "x2": x**2}
        nodes["potential"] = nfw.potential(x)
        log_f = log_stretched(self.template, shift + slope * rho, stretch, nodes)
        return log_f + (tilt + curve * rho) * rho

    @cached_property
    def _state(self) -> dict[str, Tensor]:
        log_v_s = self.column("log_v_s") + self.own[..., 0]
        return {"log_r_s": self.column("log_r_s"), "log_v_s": log_v_s}


class Projected(Stretched):
    """The same numbers, where they were fitted to the template's projection."""

    assumed = True


class Shifted(Form):
    """A rigid or tilted template, whose energies follow a potential that is not bare NFW."""

    most_rows = 1

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        level = self.halo.potential(r) + speed2 / 2
        data = {"r": r.expand_as(level), "momentum2": momentum2}
        data, host = {name: _merged(x) for name, x in data.items()}, r.new_zeros(1).long()
        log_f = self._trial._log_template(host, _merged(level), data)
        return log_f.unflatten(2, level.shape[2:4])

    @cached_property
    def _plain(self) -> Halo:
        halo = self.halo
        return Halo(halo.enclosed_mass(halo.r200).log10(), halo.lg_c, halo.cosmology)

    @cached_property
    def _state(self) -> dict[str, Tensor]:
        tilt = {"tilt": self.own[..., 0]} if self.own.shape[-1] else {}
        return self._typical(state_of(self._plain, tilt, self.template, ()))

    @cached_property
    def _trial(self) -> Trial:
        halo, plain = self.halo[..., 0, 0, 0], self._plain[..., 0, 0, 0]
        state = {name: x[..., 0, 0, 0] for name, x in self._state.items()}
        unused = Extent(*torch.ones(6, 1))
        return Trial(halo, plain, state, unused, self.template, Freedom.RIGID, False)


class Free(Form):
    """The free DF. Its own parameters are standard normal, and `FittedDF` maps them."""

    assumed = False
    most_rows = 1

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        halo = self.halo
        fitted = FittedDF(**{name: self.columns[name][0] for name in FittedDF.__annotations__})
        shape = torch.stack([halo.lg_m200, halo.lg_c, *halo.shape.values()], -1)
        coefficients = fitted.drawn(shape - shape[:1], self.own)[:, :, 0, 0, 0]
        level = halo.potential(r) + speed2 / 2
        log_f = fitted.log_f(halo[..., 0, 0, 0], coefficients, _merged(level), _merged(momentum2))
        beyond = fitted.log_beyond(coefficients[:, :, None], r)
        return log_f.unflatten(2, level.shape[2:4]) + beyond

    def speeds(self, t: Tensor, r: Tensor) -> tuple[Tensor, Tensor]:
        dispersion = Extent(*self.columns["extent"][0]).dispersion2.sqrt()
        return stretch(t, dispersion / 2 + 0 * r, self.column("top_speed"))


def _merged(x: Tensor) -> Tensor:
    """With radii and speeds along one dimension."""
    return x.flatten(2, 3)
