"""The DFs of a fit that was stored without their record, as far as its other fields tell."""

import math
from typing import TYPE_CHECKING

import torch

from torchhalo.inference.record import Record, Table, joined
from torchhalo.observe.freedom import Freedom

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit


def record_of(fit: "Fit") -> Record:
    """Rigid and tilted templates get a row. The coefficients of other DFs were not stored."""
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
            "template": torch.full((halos,), -1),
            "log_weight": zero,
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
