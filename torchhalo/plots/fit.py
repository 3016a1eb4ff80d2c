"""Pictures of a fit: its posterior, its profiles, its tracers, and a summary of all."""

import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from matplotlib.figure import Figure

from torchhalo.errors import InputError
from torchhalo.model import HaloModel, Tables
from torchhalo.plots.checks import draw_departures, draw_radii, failed_population, verdict
from torchhalo.plots.overlay import Panels, labelled, require_one
from torchhalo.plots.posterior import draw_posterior, overlay_posterior
from torchhalo.plots.profiles import QUANTITIES, draw_profiles, usual_quantities
from torchhalo.plots.projected import draw_richness
from torchhalo.plots.style import (
    COLUMN,
    DATA,
    LG_C,
    LG_MASS,
    MODEL,
    PAGE,
    legend_above,
    new_figure,
    plain,
    styled,
)
from torchhalo.plots.tracers import draw_tracer_panels
from torchhalo.results.fit import Fit
from torchhalo.results.grid import PosteriorGrid

_MOST_LABELS = 40
_PROFILE = 0.9  # inches for each profile after the second
_HEIGHT, _TEST_HEIGHT = 3.7, 1.8  # inches


@styled
def plot_fit(
    model: HaloModel,
    tracers: Tables,
    fit: Fit,
    grid: PosteriorGrid | None = None,
    *,
    ax: Any = None,
) -> Figure:
    """One halo's posterior, profiles and tracers, a page wide; or each halo's mass in a batch.

    The title names the DF. If the tracers are unlike the template, a second row shows how.

    Args:
        model: that which made the fit.
        tracers: as they were given to it.
        fit: its result.
        grid: the fit's posterior, if you have it already.
        ax: axes to draw in. One halo's panels take their place in the figure.

    Example:
        >>> th.plot_fit(model, tracers, fit, grid).savefig("fit.pdf")
    """
    if fit.labels is not None and len(fit.labels) > 1:
        return _batch(fit, ax)
    failed = failed_population(fit)
    quantities = [*usual_quantities(fit), *["anisotropy"] * (not fit.df._lacking.all())]
    height = _HEIGHT + _PROFILE * (len(quantities) - 2)
    heights = [height] if failed is None else [height, _TEST_HEIGHT]
    figure: Any = (
        new_figure(PAGE, sum(heights)) if ax is None else _in_place_of(Panels(ax).subplots())
    )
    top, *bottom = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    left, middle, right = top.subfigures(1, 3, False, width_ratios=(1.2, 1, 1.1))[0]
    draw_posterior(left, grid or model.posterior_grid(tracers, fit=fit), fit)
    draw_profiles(middle, {None: fit}, quantities)
    columns = model.tracer_posteriors(tracers, fit)
    draw_tracer_panels(right, model, tracers, fit, columns)
    if failed is not None:
        problem = model._as_fitted(tracers, fit)
        if problem.tables[failed].frame == "projected":  # only the radii are tested
            radii = bottom[0].subplots()
        else:
            radii, departures = bottom[0].subplots(1, 2, width_ratios=(1.3, 1))
            draw_departures(departures, fit, failed)
        draw_radii(radii, problem, fit, failed, columns)
    figure.suptitle(verdict(fit, 110), parse_math=False)
    return figure.figure


@styled
def plot_posterior(
    grid: Any, fit: Fit | None = None, *, ax: Any = None, label: str | None = None
) -> Figure:
    """The 68% and 95% credible regions of one halo's mass and concentration, a column wide.

    A single grid in a figure of its own also gets its marginals.

    Args:
        grid: a `PosteriorGrid` or `PosteriorDraws`. To overlay several, a dictionary by label.
        fit: that of a single grid, to add its total errors. Draws have their own.
        ax: axes to draw in. Further calls with the same axes overlay, in new colours.
        label: of a single result, for the legend.

    Example:
        >>> th.plot_posterior(grid, fit).get_size_inches().tolist()
        [3.4, 3.7]
    """
    canvas: Any = new_figure(COLUMN, _HEIGHT) if ax is None else Panels(ax)
    if isinstance(grid, PosteriorGrid) and ax is None and label is None:
        require_one(math.prod(grid.lg_c.shape[:-1]))
        draw_posterior(canvas, grid, fit)
        return canvas
    results, axes = labelled(grid, label), canvas.subplots()
    if fit is not None and len(results) > 1:
        raise InputError("`fit` goes with one grid. To overlay total errors, give draws.")
    for name, result in results.items():
        overlay_posterior(axes, result, fit, name)
    return canvas.figure


@styled
def plot_profiles(
    fit: Fit | Sequence[Fit] | Mapping[str, Fit],
    quantities: str | Sequence[str] | None = None,
    *,
    ax: Any = None,
    label: str | None = None,
) -> Figure:
    """M(<r), the density or the circular velocity with their total 68% bands, a column wide.

    Args:
        fit: of one halo. To overlay several, a dictionary by label.
        quantities: any of "enclosed_mass", "density", "circular_velocity" and the tracers'
            "anisotropy". By default the first two, and the third with baryons or another profile;
            or as many as `ax` holds.
        ax: axes to draw in, one for each quantity. Further calls with the same axes overlay.
        label: of a single fit, for the legend.

    Example:
        >>> len(th.plot_profiles({"NFW": fit}, "circular_velocity").axes)
        1
    """
    fits = labelled(fit, label)
    for one in fits.values():
        if not isinstance(one, Fit):
            raise InputError(f"expected the result of model.fit(...), not {type(one).__name__}.")
        require_one(one.lg_m200.numel())
    usual = usual_quantities(*fits.values()) if ax is None else QUANTITIES[: len(Panels(ax).axes)]
    shown = [quantities] if isinstance(quantities, str) else quantities or usual
    canvas: Any = new_figure(COLUMN, 1.6 + 1.2 * len(shown)) if ax is None else Panels(ax)
    draw_profiles(canvas, fits, shown)
    return canvas.figure


@styled
def plot_tracers(model: HaloModel, tracers: Tables, fit: Fit, *, ax: Any = None) -> Figure:
    """One halo's velocities over the bands that hold 68% and 95% of its DF's, a column wide.

    If the tracers are unlike the template, a further panel compares their radii with its own.

    Args:
        model: that which made the fit.
        tracers: as they were given to it. The first population's velocities are drawn.
        fit: its result.
        ax: axes for the velocities alone: two, for v_r and v_t, or one for a projected table.

    Example:
        >>> th.plot_tracers(model, tracers, fit).axes[0].get_ylabel()
        '$v_r$ / (km/s)'
    """
    require_one(fit.lg_m200.numel())
    failed, columns = failed_population(fit), model.tracer_posteriors(tracers, fit)
    if ax is not None:
        draw_tracer_panels(panels := Panels(ax), model, tracers, fit, columns)
        return panels.figure
    heights = [_HEIGHT] if failed is None else [_HEIGHT, _TEST_HEIGHT]
    figure = new_figure(COLUMN, sum(heights))
    top, *bottom = figure.subfigures(len(heights), 1, False, height_ratios=heights)[:, 0]
    draw_tracer_panels(top, model, tracers, fit, columns)
    if failed is not None:
        draw_radii(bottom[0].subplots(), model._as_fitted(tracers, fit), fit, failed, columns)
    figure.suptitle(verdict(fit, 52), parse_math=False)
    return figure


def _batch(fit: Fit, ax: Any) -> Figure:
    assert fit.labels is not None
    count = len(fit.labels)
    many = count > _MOST_LABELS
    canvas: Any = (
        new_figure(COLUMN, 3.0 if many else 1.0 + 0.14 * count) if ax is None else Panels(ax)
    )
    figure, axes, sound = canvas.figure, canvas.subplots(), fit.converged & ~fit.at_bound
    if many and "v_offset" in fit.marginalized and fit.n_tracers.unique().numel() > 1:
        draw_richness(axes, fit)
        return figure
    sound &= sound if fit.measured is None else fit.measured
    passed = sound if fit.template_ok is None else sound & fit.template_ok
    kinds = (
        (passed, "o", MODEL, "best fit" if many else "best fit, with its total 68% error"),
        (sound & ~passed, "s", DATA, "unlike the template"),
        (~sound, "x", "0.3", "not measured, or at a bound"),
    )
    for halos, marker, colour, label in (kind for kind in kinds if kind[0].any()):
        mass, error = plain(fit.lg_m200[halos]), plain(fit.lg_m200_err_total[halos])
        style: dict[str, Any] = {"color": colour, "label": label}
        if many:
            size = 3 if count < 1000 else 1
            axes.plot(mass, plain(fit.lg_c[halos]), marker, ms=size, rasterized=size == 1, **style)
        else:
            place = plain(torch.nonzero(halos)[:, 0])
            axes.errorbar(mass, place, xerr=error, fmt=marker, elinewidth=0.8, **style)
    axes.set(xlabel=LG_MASS, ylabel=LG_C if many else None)
    if not many:
        axes.set_yticks(range(count), [str(x)[:20] for x in fit.labels], parse_math=False)
        axes.set_ylim(count - 0.4, -0.6)
    legend_above(axes, 1)
    return figure


def _in_place_of(axes: Any) -> Any:
    figure, place = axes.figure, axes.get_subplotspec()
    if place is None:
        raise InputError("these panels need a place in a grid: make `ax` with plt.subplots.")
    axes.remove()
    return figure.add_subfigure(place)
