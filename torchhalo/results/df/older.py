"""The DFs of fits that earlier releases stored. No fit of today has these forms."""

import math
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhalo.df.stretch import log_stretched
from torchhalo.inference.record import Record, Table, joined
from torchhalo.observe.freedom import Freedom
from torchhalo.physics import nfw
from torchhalo.physics.halo import Halo
from torchhalo.physics.integrals import energy
from torchhalo.results.df.forms import Form
from torchhalo.templates.moments import tilt_level

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

#: What the column `template` of version 3 counts. It is -1 for the template that the fit names.
SHIPPED = ("elvis", "galaxies", "subhalos")
# Chebyshev nodes in r / (r + the tracers' mean radius), between which the Jeans factor was found,
# and the Gauss-Laguerre rule of its integral over ln r.
_KNOTS = tuple((1 - math.cos(math.pi * (k + 0.5) / 5)) / 2 for k in range(5))
_OUTWARDS = ((1.231, 0.7111), (3.149, 0.2785), (23.22, 0.0104))


class Departed(Form):
    """A template with five departures, in the units of the fitted halo."""

    assumed = False

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        shift, slope, stretch, tilt, curve = self.own.unbind(-1)
        log_r_s, log_v_s = self._state["log_r_s"], self._state["log_v_s"]
        x, rho = r / log_r_s.exp(), ((r / self.column("pivot")) ** 2 + 0.01).log() / 2
        across = momentum2 / r**2
        nodes = {"along": speed2 - across, "across": across, "x2": x**2}
        log_s = log_v_s + shift + slope * rho + self._log_jeans_factor(r)
        log_f = log_stretched(
            self.template, log_s, stretch, nodes | {"potential": nfw.potential(x)}
        )
        return log_f + (tilt + curve * rho) * rho - 3 * log_r_s

    def _log_jeans_factor(self, r: Tensor) -> Tensor | float:
        """ln of the dispersion in the halo, over that in bare NFW of its M and c."""
        halo, mean, total = self.halo, self.column("mean_radius"), 0.0
        bare, place = Halo(halo.lg_m200, halo.lg_c, halo.cosmology), r / (r + mean)
        for knot in () if halo.is_bare_nfw else _KNOTS:
            at = mean * knot / (1 - knot)
            whole, plain = (
                sum(one.enclosed_mass(at * out) * weight / out for out, weight in _OUTWARDS)
                for one in (halo, bare)
            )
            lagrange = math.prod((place - x) / (knot - x) for x in _KNOTS if x != knot)
            total = total + torch.log(whole / plain) / 2 * lagrange  # type: ignore[arg-type, assignment]
        return total


class Tilted(Form):
    """A template times exp(-tilt E), as `Moments` describes it, for projected tables."""

    def log_f(self, r: Tensor, speed2: Tensor, momentum2: Tensor) -> Tensor:
        state, length = self._state, self.halo.r200 / self.template.info.typical_r200
        x, moments = r / length, self.template.moments(float(self.columns["depth"][0]))
        log_unit2 = 2 * state["log_v_s"] + moments.log_pressure(state["log_c"], x.log())
        level = energy(x, speed2 / log_unit2.exp())
        log_f = self.template.log_f(level, momentum2 / (length**2 * log_unit2.exp()))
        return log_f - self.own[..., 0] * tilt_level(level) - 1.5 * log_unit2


def record_of(fit: "Fit") -> Record:
    """Of versions 1 and 2. Rigid and tilted templates get a row; other DFs were not stored."""
    halos, populations = fit._index.shape
    size = 2 + len(fit.profile.parameters)
    mean = fit.params.reshape(halos, -1)[:, :size]
    covariance = fit.covariance.reshape(halos, len(fit.names), -1)[:, :size, :size]
    count, zero = fit.n_tracers.reshape(halos).to(mean), mean.new_zeros(halos)
    freedom = torch.zeros_like(fit._index) if fit.freedom is None else fit.freedom
    tables: list[tuple[str, Table]] = []
    for k, window in enumerate(fit.window.reshape(halos, populations, 3).unbind(1)):
        inner, outer, vmax = window.unbind(-1)
        templates = [fit.templates[n].info for n in fit._index[:, k].tolist()]
        depth = [fit.settings.get("depth") or info.depth for info in templates]
        table = {
            "halo": torch.arange(halos).int(),
            "population": torch.full((halos,), k, dtype=torch.int16),
            "inner": inner.maximum(1e-3 * outer),
            "outer": outer,
            "depth": torch.tensor(depth, dtype=torch.float64).masked_fill(vmax.isnan(), math.nan),
            "log_r_s": zero,
            "log_v_s": zero,
            "mean": mean,
            "covariance": covariance,
        }
        form = "rigid" if fit.mass_model.is_bare_nfw else "shifted"
        if "tilt" in fit.marginalized and not vmax.isnan().all():
            tilt, error = (fit.marginalized[x].reshape(halos) for x in ("tilt", "tilt_err"))
            form, table["mean"] = "tilted", torch.cat([mean, tilt[:, None]], 1)
            table["covariance"] = torch.nn.functional.pad(covariance, (0, 1, 0, 1))
            table["covariance"][:, -1, -1] = error**2
            pairs = zip(templates, count.tolist(), strict=True)
            table["log_v_s"] = mean.new_tensor([info.cylinder.log_speed(n) for info, n in pairs])
        kept = (freedom.reshape(halos, -1)[:, k] == Freedom.RIGID) & (count > 0)
        tables.append((form, {name: column[kept] for name, column in table.items()}))
    return joined(tables, halos, populations)
