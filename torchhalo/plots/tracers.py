"""Tracers over the fitted distribution, as a check of the fit."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.model import HaloModel, Tables
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.plots.projected import draw_phase_space
from torchhalo.plots.style import DATA, INNER, OUTER, legend_above, plain
from torchhalo.results.fit import Fit
from torchhalo.results.velocity_bands import velocity_quantiles

_LEVELS = (0.0228, 0.1587, 0.8413, 0.9772)
_SHOWS = {  # the kinds of tracer that say something about each component
    "v_r": (Kind.FULL, Kind.V_R, Kind.V_LOS),
    "v_t": (Kind.FULL, Kind.V_T, Kind.PROPER_MOTION),
}


def draw_tracer_panels(
    figure: Any, model: HaloModel, tracers: Tables, fit: Fit, posteriors: Mapping[str, Tensor]
) -> None:
    """The first population's tracers, at their posterior means."""
    table = tracers if isinstance(tracers, Tracers) else tracers[0]
    if table.frame == "projected":
        draw_phase_space(figure, model, tracers, fit, posteriors.get("p_member"))
        return
    columns = {k: plain(x[: len(table)]) for k, x in posteriors.items()}
    kind = plain(fit.tracer_kind[: len(table)])
    rmin, rmax = plain(fit.window).reshape(-1, 3)[0, :2]
    radii = torch.linspace(max(rmin, 0.01 * rmax), rmax, 60, dtype=torch.float64)
    quantiles = velocity_quantiles(model._as_fitted(tracers, fit), fit, radii, _LEVELS)
    panels = figure.subplots(2, sharex=True)
    only_speeds = (kind == Kind.V_TOT).sum() > (kind != Kind.CUT).sum() / 2
    for axes, (name, kinds) in zip(panels, _SHOWS.items(), strict=True):
        _draw_bands(axes, radii, plain(quantiles[name]))
        rows = np.isin(kind, (*kinds, Kind.V_TOT) if only_speeds else kinds)
        r, v, r_err, v_err = (columns[k][rows] for k in ("r", name, "r_err", f"{name}_err"))
        uncertain = (v_err > 0.01).any() or (r_err > 0.01).any()
        style = {"color": DATA, "markersize": 2.2 if len(r) < 150 else 1.2, "elinewidth": 0.5}
        axes.errorbar(
            r, v, v_err, r_err, "o", label="tracers" + r", $\pm 1\sigma$" * bool(uncertain), **style
        )
        axes.set_ylabel(f"${name}$ / (km/s)")
    legend_above(panels[0], 2)
    figure.align_ylabels(panels)
    panels[1].set(xlabel="$r$ / kpc", ylim=(0, None))


def _draw_bands(axes: Any, radii: Tensor, ends: np.ndarray) -> None:
    for k, (colour, level) in enumerate(((OUTER, "95%"), (INNER, "68%"))):
        style = {"color": colour, "linewidth": 0, "label": f"{level} of the DF"}
        axes.fill_between(plain(radii), ends[k], ends[-1 - k], **style)
