"""A population's nodes in trial halos: ln f with all coefficients zero, and their basis."""

import functools
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.df.relaxed.basis import Extent, OrbitScales, of_radius
from torchhalo.df.relaxed.coefficients import Sheet
from torchhalo.df.relaxed.sightlines.basis import OrbitSizes, beyond_window
from torchhalo.numerics.segments import Padded
from torchhalo.observe.densities import Data, from_vectors
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.terms import HostState, Term
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.templates.base import Template

_MATCHED_AT = 0.5  # R200: where the template's energy and the true one share their zero
_LEAST_ENERGY = 0.003  # in units of v_s^2; baryons can bind a tracer below the template's range


@dataclass(frozen=True)
class Trial:
    """The halos and the state are [points, hosts], and the extent is [hosts]."""

    halo: Halo
    plain: Halo  # the bare NFW halo of the same whole mass, from which the state follows
    state: HostState
    extent: Extent
    template: Template
    freedom: Freedom
    unknown_completeness: bool
    family: type[OrbitScales] | type[OrbitSizes] = OrbitScales
    open_ended: bool = False  # whether the density beyond the window has a factor of its own

    def sheet(self, term: Term, halo_of_rows: Tensor) -> Sheet:
        host = term.per_row["host"]
        data = term.moved(term.host(self.state), term.data)
        data = {**data, **from_vectors(data)} if "vx" in data else data
        flat = next(iter(term.data.values())).ndim == 2
        data = {name: x.unsqueeze(-2) if flat else x for name, x in data.items()}

        outer, inner = list[Tensor](), list[Tensor]()
        if self.freedom != Freedom.FREE and self.halo.is_bare_nfw and flat:
            base = term.at_nodes(self.template, self.state).unsqueeze(-2)
        else:
            energy = self.potential(host, data["r"]) + data["speed2"] / 2
            if self.freedom == Freedom.FREE:
                extent = self.extent.map(lambda x: x[host])
                scales = self.family.of(extent, self._at_landmarks[:, host])
                base, outer = scales.of_energy(energy)
                inner = scales.of_momentum(data["momentum2"])
            else:
                base = self._log_template(host, energy, data)
            base = base + data.get("log_weight", 0)
        if self.unknown_completeness:
            log_r = data["log_r"] if "log_r" in data else data["r"].log()
            log_r = data.get("log_r_seen", log_r)  # a survey's gaps lie at today's radii
            window = (end[host, None, None] for end in (self.extent.inner, self.extent.outer))
            outer += of_radius(log_r, *window)
        if self.open_ended:
            outer.append(beyond_window(data["r"], self.extent.outer[host, None, None]))
        base, *inner = torch.broadcast_tensors(base, *inner)
        shape = (*base.shape[:2], 1, base.shape[-1])
        stacked = torch.cat([base[..., :0, :], *(x.expand(shape) for x in outer)], -2)
        return Sheet(term, halo_of_rows, base, stacked, inner)

    def potential(self, host: Tensor, r: Tensor) -> Tensor:
        """At radii [rows, 1, nodes]. Some halos integrate their mass, once for each line."""
        if self.halo.is_bare_nfw or r.shape[-1] >= 64 or r.ndim > 3:
            return self.halo[:, host, None, None].potential(r)
        layout = Padded.of(host, self.halo.lg_m200.shape[-1])
        lines = self.halo[:, layout.segment, None, None].potential(layout.pad(r[:, 0]))
        return layout.flatten(lines.movedim(-1, 1)).movedim(1, -1).unsqueeze(-2)

    @functools.cached_property
    def _at_landmarks(self) -> Tensor:
        return self.halo[..., None].potential(self.family.landmarks(self.extent))

    def _log_template(self, host: Tensor, energy: Tensor, data: Data) -> Tensor:
        """The template keeps its own potential, and adds what this halo has beyond plain NFW."""
        r_s, v_s = (self.state[name][:, host, None, None].exp() for name in ("log_r_s", "log_v_s"))
        anchor = _MATCHED_AT * self.halo.r200
        zero = (self.halo.potential(anchor) - self.plain.potential(anchor))[:, host, None, None]
        energy = energy - zero - self.plain[:, host, None, None].potential(data["r"])
        scaled = nfw.potential(data["r"] / r_s) + energy / v_s**2
        scaled = (scaled + (scaled**2 + 4 * _LEAST_ENERGY**2).sqrt()) / 2
        momentum2 = data["momentum2"] / (r_s * v_s) ** 2
        tilt = self.state["tilt"][:, host, None, None] if "tilt" in self.state else 0.0
        return self.template.log_f(scaled, momentum2) - tilt * scaled - 3 * (r_s * v_s).log()
