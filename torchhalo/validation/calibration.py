"""Give a template the halo-to-halo scatter that makes its total errors honest."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.simulation import Simulation
from torchhalo.errors import HaloWarning, InputError
from torchhalo.templates.base import Template
from torchhalo.templates.info import Scatter
from torchhalo.training.scaling import mean_log_p
from torchhalo.validation.draws import HostWindow
from torchhalo.validation.runner import validate

_LEAST_VOLUMES = 8
_RICH_HOSTS = 25
_SIZES = (20, 40, 80)
_MOCKS = 3000  # of each size
_WINDOW = HostWindow(0.15, 1.3, "r200")  # 30-300 kpc for a host like the Milky Way


def calibrate(
    template: Template,
    simulation: Simulation,
    folds: Sequence[Template],
    *,
    window: HostWindow = _WINDOW,
    seed: int = 0,
    device: str = "cpu",
) -> Template:
    """A copy that stores the scatter, in space and in projection, of its `folds` on held-out hosts.

    `folds` comes from `train_folds`, with the same simulation and seed.
    """
    typical = check_calibration(simulation, window)

    def scatter(observables: str) -> Scatter:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HaloWarning)  # poor hosts count for the smaller sizes
            return validate(
                simulation,
                tracers=[min(size, typical) for size in _SIZES],
                repeats=-(-_MOCKS // simulation.n_hosts),
                template=folds,
                window=window,
                observables=observables,
                seed=seed,
                device=device,
            ).scatter()

    provenance = {
        **template.info.provenance,
        "held_out_log_p": float(held_out_log_p(simulation, folds, seed).mean()),
    }
    return template.with_info(
        scatter=scatter("full"), projected_scatter=scatter("projected"), provenance=provenance
    )


def check_calibration(simulation: Simulation, window: HostWindow = _WINDOW) -> int:
    """Refuse a simulation too small to show a scatter. Returns the largest useful mock."""
    if (volumes := len(np.unique(simulation.volume))) < _LEAST_VOLUMES:
        raise InputError(f"a scatter needs {_LEAST_VOLUMES} volumes or more, but got {volumes}.")
    rmin, rmax = (limit[simulation.host] for limit in window.of(simulation))
    r = simulation.position.norm(dim=-1)
    richness = torch.bincount(
        simulation.host[(r > rmin) & (r < rmax)], minlength=simulation.n_hosts
    )
    # The scatter shows best in rich hosts, as long as there are enough of them.
    typical = int(richness.sort(descending=True).values[min(_RICH_HOSTS, len(richness) // 2)])
    if typical < 5:
        raise InputError(
            f"a scatter needs 5 satellites a host at {window}, but most have {typical}."
        )
    return typical


def held_out_log_p(simulation: Simulation, folds: Sequence[Template], seed: int = 0) -> Tensor:
    """`mean_log_p` of each host, under the template that was not trained on it."""
    fold = torch.from_numpy(simulation.folds(len(folds), seed))
    log_p = torch.empty_like(simulation.lg_m200)
    for k, template in enumerate(folds):
        log_p[fold == k] = mean_log_p(template, simulation.select_hosts(fold == k))
    return log_p
