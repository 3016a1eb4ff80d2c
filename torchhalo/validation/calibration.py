"""Give a template the halo-to-halo scatter that makes its total errors honest."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.simulation import Simulation
from torchhalo.errors import HaloWarning, InputError
from torchhalo.model import HaloModel
from torchhalo.templates.base import Template
from torchhalo.templates.info import Scatter
from torchhalo.training.join import Simulations, joined
from torchhalo.training.sample import lg_mass_ratio
from torchhalo.training.scaling import mean_log_p
from torchhalo.validation.draws import HostWindow, whole_hosts
from torchhalo.validation.result import root_of_quantile
from torchhalo.validation.runner import model_options, validate

_LEAST_VOLUMES = 8
_RICH_HOSTS = 25
_SIZES = (10, 20, 40, 80)
_MOCKS = 2000  # of each size
_FEWEST = 5  # satellites of a typical host
_WINDOW = HostWindow(0.15, 1.3, "r200")  # 30-300 kpc for a host like the Milky Way


def calibrate(
    template: Template,
    simulation: Simulations,
    folds: Sequence[Template],
    *,
    window: HostWindow = _WINDOW,
    seed: int = 0,
    device: str = "cpu",
) -> Template:
    """Store the halo-to-halo scatter, in space and in projection, of rigid fits to held-out hosts.

    That of the mass brings 68% of fits of 10 to 80 satellites inside their total errors. Several
    simulations count alike, so it includes their difference. A template that uses `mstar` is tried
    without it, with it, and on the brightest quarter of the satellites. The scatter of c comes from
    all the satellites of the richer hosts, since a fit of a few only repeats the prior.

    Args:
        template: the template that was trained on all hosts.
        simulation: its simulation, or its list of them.
        folds: from `train_folds`, with the same simulation and seed.
        window: the radii from which satellites are drawn.
        seed: that of the folds, and of the draws.
        device: where to fit.

    Returns:
        A copy of `template` whose `info` holds the scatters, in dex.

    Example:
        >>> calibrate(template, simulation, train_folds(simulation))  # doctest: +SKIP
    """
    simulation = joined(simulation)
    check_calibration(simulation, window)
    trial = _Trial(folds, window, seed, device)
    plain = replace(simulation, satellite_columns={})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", HaloWarning)  # poor hosts count for the smaller sizes
        scatter, projected = (
            Scatter(trial.mass_scatter(plain, seen), trial.c_scatter(plain, seen, template))
            for seen in ("full", "projected")
        )
        by_mstar = trial.mstar_scatter(simulation) if template.info.mstar_response else ()
    log_p = float(held_out_log_p(simulation, folds, seed).nanmean())
    return template.with_info(
        scatter=scatter,
        projected_scatter=projected,
        mstar_scatter=by_mstar,
        provenance={**template.info.provenance, "held_out_log_p": log_p},
    )


def check_calibration(simulation: Simulations, window: HostWindow = _WINDOW) -> int:
    """Refuse a simulation too small to show a scatter. Returns the largest useful mock."""
    simulation = joined(simulation)
    if (volumes := len(np.unique(simulation.volume))) < _LEAST_VOLUMES:
        raise InputError(f"a scatter needs {_LEAST_VOLUMES} volumes or more, but got {volumes}.")
    if (typical := _typical(_richness(simulation, window))) < _FEWEST:
        raise InputError(
            f"a scatter needs {_FEWEST} satellites a host at {window}, but most have {typical}."
        )
    return typical


def held_out_log_p(simulation: Simulation, folds: Sequence[Template], seed: int = 0) -> Tensor:
    """`mean_log_p` of each host, under the template that was not trained on it."""
    fold = torch.from_numpy(simulation.folds(len(folds), seed))
    log_p = torch.empty_like(simulation.lg_m200)
    for k, template in enumerate(folds):
        log_p[fold == k] = mean_log_p(template, simulation.select_hosts(fold == k))
    return log_p


@dataclass(frozen=True)
class _Trial:
    """Fits of hosts by the templates that were not trained on them."""

    folds: Sequence[Template]
    window: HostWindow
    seed: int
    device: str

    def mass_scatter(self, simulation: Simulation, observables: str = "full") -> float:
        richness = _richness(simulation, self.window)
        runs = [
            validate(
                simulation,
                tracers=size,
                repeats=-(-_MOCKS // int((richness >= size).sum())),
                template=self.folds,
                window=self.window,
                observables=observables,
                seed=self.seed,
                model={"rigid": True},
                device=self.device,
            )
            for size in sorted({min(size, _typical(richness)) for size in _SIZES})
        ]
        fits = {name: np.concatenate([run.fits[name] for run in runs]) for name in runs[0].fits}
        return replace(runs[0], fits=fits).scatter().lg_m200

    def mstar_scatter(self, simulation: Simulation) -> tuple[tuple[float, float], ...]:
        """Bright galaxies are few, and have lost more to friction, so their hosts differ more."""
        ratio = lg_mass_ratio(simulation)
        known = ratio.isfinite()
        bright = ratio > (np.quantile(ratio[known].numpy(), 0.75) if known.any() else torch.inf)
        brightest = simulation.select_satellites(bright)
        if _typical(_richness(brightest, self.window)) < _FEWEST:
            return ()
        return (
            (float(ratio[known].mean()), self.mass_scatter(simulation)),
            (float(ratio[bright].mean()), self.mass_scatter(brightest)),
        )

    def c_scatter(self, simulation: Simulation, observables: str, template: Template) -> float:
        """For a host without a concentration, the truth is spread as the template's prior is.

        That assumes that its satellites know nothing of c, and so errs on the wide side.
        """
        richness, relation = _richness(simulation, self.window), template.info.concentration
        rich = (richness >= _typical(richness) / 2).numpy()
        fold, needed = simulation.folds(len(self.folds), self.seed), []
        spread = relation.scatter * torch.special.ndtri(torch.arange(0.025, 1, 0.05)[:, None])
        for k in np.unique(fold[rich]):
            hosts = simulation.select_hosts(rich & (fold == k))
            tracers, host = whole_hosts(hosts, self.window, observables, self.seed)
            model = HaloModel(self.folds[k], rigid=True, **model_options(hosts))
            fit = model.to(self.device).fit(tracers)
            truth = hosts.lg_c.where(hosts.has_concentration, relation.mean(hosts.lg_m200) + spread)
            variance = (fit.lg_c.cpu() - truth[:, host]) ** 2 - fit.lg_c_err.cpu() ** 2
            needed += variance.flatten().tolist()
        return root_of_quantile(np.array(needed), np.ones(len(needed)))


def _typical(richness: Tensor) -> int:
    """The scatter shows best in rich hosts, as long as there are enough of them."""
    return int(richness.sort(descending=True).values[min(_RICH_HOSTS, len(richness) // 2)])


def _richness(simulation: Simulation, window: HostWindow) -> Tensor:
    rmin, rmax = (limit[simulation.host] for limit in window.of(simulation))
    r = simulation.position.norm(dim=-1)
    return torch.bincount(simulation.host[(r > rmin) & (r < rmax)], minlength=simulation.n_hosts)
