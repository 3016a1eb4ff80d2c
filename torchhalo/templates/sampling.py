"""Exact draws from a template, by rejection under a piecewise-constant envelope."""

import math

import torch
from torch import Tensor

from torchhalo.templates.base import Template
from torchhalo.templates.marginals import speed_nodes

_RADIAL_STEP = 0.1  # of the envelope's cells, in ln r
_SPEED_CELLS = 64
_HEADROOM = 1.25
_CHUNK = 200_000


def sample_scaled(
    template: Template, r_min: Tensor, r_max: Tensor, generator: torch.Generator
) -> tuple[Tensor, Tensor, Tensor]:
    """r, v_r and v_t of one tracer from each window, all in units of r_s and v_s.

    Draws are made on the CPU in float64, so that a seed means the same on every device.
    """
    r_min, r_max = torch.broadcast_tensors(r_min, r_max)
    low, high = (x.detach().to("cpu", torch.float64).flatten() for x in (r_min, r_max))
    low, high = low.maximum(1e-4 * high).log(), high.log()
    if not (low < high).all():
        raise ValueError("every window needs r_min < r_max")
    with torch.device("cpu"):
        envelope = _Envelope(template, float(low.min()), float(high.max()))
        while (draws := envelope.draw(low, high, generator)) is None:
            envelope.log_height += math.log(2)  # f poked through, so no draw so far is exact
    r, v_r, v_t = draws.to(r_max).unflatten(1, r_max.shape).unbind()
    return r, v_r, v_t


class _Envelope:
    """An upper bound on the density in (ln r, t, cos angle), where t stands for the speed."""

    def __init__(self, template: Template, start: float, stop: float) -> None:
        self.template, self.start = template, start
        self.shells = math.ceil((stop - start) / _RADIAL_STEP + 1e-9)
        log_r = start + _RADIAL_STEP / 2 * torch.arange(2 * self.shells + 1).double()
        t = torch.linspace(0, 1, 2 * _SPEED_CELLS + 1).double()
        cos = torch.linspace(0, math.pi / 2, 9).double().cos()
        probes = self._at(log_r[:, None, None], t[:, None], cos)[0].amax(-1)
        peaks = torch.nn.functional.max_pool2d(probes[None], 3, stride=2)[0]
        self.log_height = peaks + math.log(_HEADROOM)

    def draw(self, low: Tensor, high: Tensor, generator: torch.Generator) -> Tensor | None:
        """Draws [3, windows], or None if the bound turned out not to be one."""
        cumulative = (self.log_height - self.log_height.max()).exp().flatten().cumsum(0)
        cumulative = torch.cat([cumulative.new_zeros(1), cumulative])
        below_shell = cumulative[::_SPEED_CELLS].contiguous()

        def shell_and_mass(log_r: Tensor) -> tuple[Tensor, Tensor]:
            place = (log_r - self.start) / _RADIAL_STEP
            shell = place.long().clamp(0, self.shells - 1)
            return shell, below_shell[shell].lerp(below_shell[shell + 1], place - shell)

        first, last = shell_and_mass(low)[1], shell_and_mass(high)[1]
        draws, waiting = low.new_empty(3, len(low)), torch.arange(len(low))
        while len(waiting):
            rows, waiting = waiting[:_CHUNK], waiting[_CHUNK:]
            u = torch.rand(5, len(rows), generator=generator, dtype=torch.float64)
            mass = first[rows].lerp(last[rows], u[0])
            shell = (torch.searchsorted(below_shell, mass, right=True) - 1).clamp(
                max=self.shells - 1
            )
            bottom, top = below_shell[shell], below_shell[shell + 1]
            log_r = self.start + _RADIAL_STEP * (shell + (mass - bottom) / (top - bottom))
            cell = torch.searchsorted(cumulative, bottom.lerp(top, u[1]), right=True) - 1
            cell = (cell - shell * _SPEED_CELLS).clamp(0, _SPEED_CELLS - 1)
            log_density, state = self._at(log_r, (cell + u[2]) / _SPEED_CELLS, 2 * u[3] - 1)
            excess = log_density - self.log_height[shell, cell]
            if (excess > 0).any():
                return None
            draws[:, rows] = torch.stack(state)
            waiting = torch.cat([waiting, rows[~(u[4].log() < excess)]])
        return draws

    def _at(self, log_r: Tensor, t: Tensor, cos: Tensor) -> tuple[Tensor, tuple[Tensor, ...]]:
        r = log_r.exp()
        speed, jacobian = speed_nodes(t, r)
        state = (r, speed * cos, speed * (1 - cos**2).sqrt())
        return self.template.log_prob(*state) + (r**3 * speed**2 * jacobian).log(), state
