"""Give a template the halo-to-halo scatter that makes its total errors honest."""

import warnings
from collections.abc import Sequence

import numpy as np
import torch

from torchhalo.data.simulation import Simulation
from torchhalo.errors import HaloWarning, InputError
from torchhalo.templates.base import Template
from torchhalo.templates.info import Scatter
from torchhalo.training.scaling import host_likelihood
from torchhalo.validation.draws import HostWindow
from torchhalo.validation.runner import validate

LEAST_VOLUMES = 8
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
    if (volumes := len(np.unique(simulation.volume))) < LEAST_VOLUMES:
        raise InputError(f"a scatter needs {LEAST_VOLUMES} volumes or more, but got {volumes}.")
    rmin, rmax = (limit[simulation.host] for limit in window.of(simulation))
    r = simulation.position.norm(dim=-1)
    richness = torch.bincount(
        simulation.host[(r > rmin) & (r < rmax)], minlength=simulation.n_hosts
    )
    if (typical := int(richness.median())) < 5:
        raise InputError(
            f"a scatter needs 5 satellites a host at {window}, but most have {typical}."
        )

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
        "held_out_log_p": held_out_log_p(simulation, folds, seed),
    }
    return template.with_info(
        scatter=scatter("full"), projected_scatter=scatter("projected"), provenance=provenance
    )


def held_out_log_p(simulation: Simulation, folds: Sequence[Template], seed: int = 0) -> float:
    """The mean over hosts of ln p for each satellite, per (kpc km/s)^3, at the true M200 and c."""
    fold, total = simulation.folds(len(folds), seed), 0.0
    for k, template in enumerate(folds):
        hosts = simulation.select_hosts(fold == k)
        log_r_s, log_v_s = template.info.scaling.log_units(hosts.halos)
        per_host = host_likelihood(template, hosts).total({"log_r_s": log_r_s, "log_v_s": log_v_s})
        total += float((per_host / hosts.richness).sum())
    return total / simulation.n_hosts
