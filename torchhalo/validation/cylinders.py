"""Weigh a box's hosts as a survey would, with all their interlopers, and calibrate on that."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import asdict, replace
from typing import Any

import numpy as np

from torchhalo.data.catalogues.hosts import group_medians
from torchhalo.data.simulation import Simulation
from torchhalo.data.tracers import Tracers
from torchhalo.errors import HaloWarning, InputError
from torchhalo.files import PathLike
from torchhalo.model import HaloModel
from torchhalo.observe.selection.parts import RadialWindow, VelocityWindow
from torchhalo.results.fit import Fit
from torchhalo.templates.base import Template
from torchhalo.templates.departures import default_kinds
from torchhalo.templates.library import load_template
from torchhalo.training.cylinder import (
    RADII,
    fit_interlopers,
    group_hosts,
    surroundings_of,
    v200_of,
)
from torchhalo.validation.draws import HostWindow
from torchhalo.validation.result import root_of_quantile

_FEWEST = 10  # galaxies in a cylinder that is weighed
_WINDOW, _VMAX = HostWindow(RADII[0], 1.5, "r200"), 6.0  # and V200
_ROUNDS = 3


def train_cylinder(template: PathLike | Template, simulation: Simulation) -> Template:
    """Learn a box's interlopers, and calibrate the masses of its groups as a survey sees them.

    Args:
        template: whose f the members keep.
        simulation: read from a whole periodic box.

    Returns:
        A copy of `template` with the box's own `info.cylinder`.

    Example:
        >>> train_cylinder("tng100", simulation).save("groups.h5")  # doctest: +SKIP
    """
    template, hosts = load_template(template), group_hosts(simulation)
    prior = template.info.projected_departures or default_kinds(True).prior
    template = template.with_info(projected_departures=prior)
    cylinder = fit_interlopers(hosts, template.info.depth)
    views = Views(hosts, _WINDOW, None)
    for _ in range(_ROUNDS):  # slow the members until the median mass is right
        fit = views.weigh(template.with_info(cylinder=cylinder))
        offset = fit.lg_m200.numpy() - views.lg_m200
        lever = -3 / math.log(10) * replace(cylinder, slowing=1.0).log_speed(fit.n_tracers / 2)
        step = -np.nanmedian(offset) / float(lever.median())
        cylinder = replace(cylinder, slowing=float(np.clip(cylinder.slowing + step, -0.5, 0.5)))
    share = replace(cylinder, scatter=1.0).mass_scatter(fit.n_tracers).numpy()
    needed = (offset**2 - fit.lg_m200_err.numpy() ** 2) / share**2
    scatter = root_of_quantile(needed, np.ones_like(needed))
    return template.with_info(cylinder=replace(cylinder, scatter=scatter))


def validate_cylinder(
    simulation: Simulation,
    template: PathLike | Template | Sequence[Template],
    *,
    window: HostWindow = _WINDOW,
    vmax: float | None = None,
    seed: int = 0,
) -> list[dict[str, Any]]:
    """Weigh each host along three axes, from every galaxy in its window if there are 10 or more.

    Args:
        simulation: read from a whole periodic box.
        template: one to test as it is, or a list from `train_folds`. Each of those learns its
            cylinder from the other folds' hosts.
        window: in projected radius.
        vmax: the window in velocity, in km/s; by default 6 V200.
        seed: that of the folds.

    Returns:
        A record of the errors in lg M, in dex, and one for a clipped velocity dispersion whose
        zero point is set on the same hosts.

    Example:
        >>> validate_cylinder(simulation, "groups")[0]["half_range"]  # doctest: +SKIP
    """
    views = Views(simulation, window, vmax)
    offset, error = np.full((2, len(views.host)), np.nan)
    if isinstance(template, list | tuple):
        fold = simulation.folds(len(template), seed)
        own = [
            train_cylinder(x, simulation.select_hosts(fold != k)) for k, x in enumerate(template)
        ]
    else:
        fold, own = np.zeros(simulation.n_hosts), [load_template(template)]  # type: ignore[arg-type]
    for k, one in enumerate(own):
        fit, held = views.weigh(one), fold[views.host] == k
        offset[held] = (fit.lg_m200.numpy() - views.lg_m200)[held]
        error[held] = fit.lg_m200_err_total.numpy()[held]
    simple = 3 * np.log10(views.clipped_dispersion()) - views.lg_m200
    return [
        {"method": "cylinder"} | views.figures(offset, error),
        {"method": "clipped dispersion"} | views.figures(simple - np.median(simple)),
    ]


class Views:
    """The cylinders of a box's hosts that hold enough galaxies, as one batch."""

    def __init__(self, simulation: Simulation, window: HostWindow, vmax: float | None) -> None:
        box, self.cosmology = surroundings_of(simulation), simulation.cosmology
        if vmax is not None and not 0 < vmax <= box.vmax:
            raise InputError(f"vmax is {vmax:g}, but this box fills 0 to {box.vmax:.0f} km/s.")
        unit = simulation.r200.numpy() ** (window.unit == "r200")
        usual = np.minimum(_VMAX * v200_of(simulation), box.vmax)
        limits = (
            window.rmin * unit,
            window.rmax * unit,
            np.full_like(unit, vmax) if vmax else usual,
        )
        seen = box.cylinders(*limits)
        rich = np.bincount(seen.view, minlength=1)[seen.view] >= _FEWEST
        if not rich.any():
            raise InputError(f"no host has {_FEWEST} galaxies at {window}; widen the window.")
        self.seen = type(seen)(*(x[rich] for x in seen))
        self.tracers = Tracers(
            halo=self.seen.view, r_proj=self.seen.radius, v_los=self.seen.velocity
        )
        self.host = np.unique(self.seen.view) // 3
        self.lg_m200 = simulation.lg_m200.numpy()[self.host]
        rmin, rmax, fastest = (x[self.host] for x in limits)
        self.selection = (RadialWindow(rmin, rmax), VelocityWindow(fastest))

    def weigh(self, template: Template) -> Fit:
        model = HaloModel(template, self.selection, **asdict(self.cosmology))
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HaloWarning)  # every fit counts, flagged or not
            return model.fit(self.tracers)

    def clipped_dispersion(self) -> np.ndarray:
        """About the host's velocity, clipped at three times itself, from a start at the median."""
        view, square = self.tracers.halo.numpy(), self.seen.velocity**2
        variance = 1.48**2 * group_medians(square, view, len(self.host))
        for _ in range(20):
            kept = square <= 9 * variance[view]
            variance = np.bincount(view, kept * square) / np.bincount(view, kept)
        return np.sqrt(variance)

    def figures(self, offset: np.ndarray, error: np.ndarray | None = None) -> dict[str, Any]:
        low, median, high = np.nanpercentile(offset, [16, 50, 84]).tolist()
        return {
            "n_hosts": len(np.unique(self.host)),
            "n_fits": int(np.isfinite(offset).sum()),
            "median": median,
            "half_range": (high - low) / 2,
            "scatter": float(np.nanstd(offset)),
            "worst": float(np.nanmax(abs(offset))),
            "coverage_total": None if error is None else float(np.mean(abs(offset) < error)),
        }
