"""The posterior of one halo's mass and concentration."""

from typing import Any

import numpy as np
from matplotlib.patches import Patch

from torchhalo.plots.contours import density_of, draw_regions, levels_of, quoted, widened
from torchhalo.plots.corner import error_kind, legend_label, shown_draws
from torchhalo.plots.overlay import next_look, require_one
from torchhalo.plots.style import INNER, LG_C, LG_MASS, MODEL, OUTER, legend_above, plain
from torchhalo.results.fit import Fit
from torchhalo.results.grid import PosteriorGrid

_SHOWN = 7.0  # the fall in ln p at which the axes end
_SYMBOLS = {"lg_m200": "lg $M_{200}$", "lg_c": LG_C}


def draw_posterior(figure: Any, grid: PosteriorGrid, fit: Fit | None) -> None:
    layout = {"width_ratios": (5, 1), "height_ratios": (1, 5)}
    (top, corner), (main, side) = figure.subplots(2, 2, sharex="col", sharey="row", **layout)
    lg_m200, lg_c = plain(grid.lg_m200).ravel(), plain(grid.lg_c).ravel()
    log_prob = plain(grid.log_prob).reshape(len(lg_m200), -1)
    order = np.argsort(-log_prob, axis=None)
    held = plain(grid.probability).ravel()[order].cumsum()
    levels = [*np.interp([0.9545, 0.6827], held, log_prob.ravel()[order]), log_prob.max() + 1]
    main.contourf(lg_m200, lg_c, log_prob.T, levels, colors=[OUTER, INNER])
    main.contour(
        lg_m200, lg_c, log_prob.T, levels[:2], colors=MODEL, linewidths=0.5, linestyles="-"
    )
    kind = "total" if grid.has_scatter else "statistical"
    handles = [
        Patch(facecolor=colour, edgecolor=MODEL, linewidth=0.5, label=f"{level}, {kind}")
        for colour, level in ((INNER, "68%"), (OUTER, "95%"))
    ]
    if fit is not None:
        best = (fit.lg_m200, fit.lg_c, fit.lg_c_err_total, fit.lg_m200_err_total)
        label = f"best fit, {fit.error_kind} 68%"
        style = {"fmt": "o", "color": "black", "elinewidth": 0.7, "capsize": 1.5, "label": label}
        handles.append(main.errorbar(*(plain(x).ravel() for x in best), **style))
    main.legend(handles=handles, loc="upper left")
    near = log_prob > log_prob.max() - _SHOWN
    main.set(xlabel=LG_MASS, ylabel=LG_C, xlim=lg_m200[near.any(1)][[0, -1]])
    low, high = lg_c[near.any(0)][[0, -1]]
    if fit is not None and fit.lg_m200_err_total.isfinite().all():  # it can far exceed the contours
        reach = plain(fit.lg_m200).ravel() + 1.15 * plain(fit.lg_m200_err_total).ravel() * [-1, 1]
        main.set_xlim(min(main.get_xlim()[0], reach[0]), max(main.get_xlim()[1], reach[1]))
    main.set_ylim(low, high + 0.2 * (high - low))  # with room for the legend
    main.locator_params(nbins=5, steps=(1, 2, 5))

    style = {"facecolor": INNER, "edgecolor": MODEL, "linewidth": 0.5}
    top.fill_between(lg_m200, plain(grid.marginal("lg_m200")).ravel(), **style)
    side.fill_betweenx(lg_c, plain(grid.marginal("lg_c")).ravel(), **style)
    top.set(yticks=[], ylim=(0, None))
    side.set(xticks=[], xlim=(0, None))
    total = grid.has_scatter or (fit is not None and fit.error_kind == "total")
    x, y, density = _on_even_grid(grid, fit)
    ends = [_interval(x, density.sum(1)), _interval(y, density.sum(0))]
    ends = ends if total else [grid.interval(name) for name in _SYMBOLS]
    values = (
        f"{name} = {quoted(*map(float, x))}"
        for name, x in zip(_SYMBOLS.values(), ends, strict=True)
    )
    heading = f"median and {'total' if total else 'statistical'} 68% interval"
    top.set_title(f"{heading}\n{',  '.join(values)}", fontsize=7)
    corner.axis("off")


def overlay_posterior(axes: Any, result: Any, fit: Fit | None, label: str | None) -> None:
    """The credible regions alone: total if the scatter is known, and labelled either way."""
    if isinstance(result, PosteriorGrid):
        require_one(result.lg_c[..., 0].numel())
        regions, kind = _on_even_grid(result, fit), fit.error_kind if fit else "statistical"
        kind = "total" if result.has_scatter else kind
    else:
        draws = shown_draws(result, total=True)
        regions = density_of(plain(draws["lg_m200"]), plain(draws["lg_c"]))
        label, kind = legend_label(label, draws), error_kind(draws)
    x, y, density = regions
    look, near = next_look(axes), density > 0.3 * levels_of(density)[0]
    box = np.array([x[near.any(1)][[0, -1]], y[near.any(0)][[0, -1]]])
    if axes.has_data():
        box = np.concatenate([box, [axes.get_xlim(), axes.get_ylim()]], 1)
    axes.plot([], [], label=f"{label}: " * bool(label) + f"{kind} 68% and 95%", **look)
    draw_regions(axes, x, y, density, look)
    xlim, ylim = zip(box.min(1), box.max(1), strict=True)
    axes.set(xlabel=LG_MASS, ylabel=LG_C, xlim=xlim, ylim=ylim)
    legend_above(axes, 1)


def _on_even_grid(grid: PosteriorGrid, fit: Fit | None) -> tuple[np.ndarray, ...]:
    """Two axes and the density over them, convolved with the fit's scatter among halos."""
    axes = plain(grid.lg_m200).ravel(), plain(grid.lg_c).ravel()
    shape = len(axes[0]), -1
    if fit is None or grid.has_scatter or fit.error_kind != "total":
        return *axes, np.exp(plain(grid.log_prob)).reshape(shape)
    (x, along_x), (y, along_y) = map(widened, axes, plain(fit._scatter).ravel())
    return x, y, along_x @ plain(grid.probability).reshape(shape) @ along_y.T


def _interval(axis: np.ndarray, density: np.ndarray) -> Any:
    return np.interp([0.1587, 0.5, 0.8413], (density.cumsum() - density / 2) / density.sum(), axis)
