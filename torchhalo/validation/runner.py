"""Fit many mock observations of simulated hosts, on hosts that the template never saw."""

from collections.abc import Mapping, Sequence
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
import torch

from torchhalo.data.simulation import Simulation
from torchhalo.devices import usable_device
from torchhalo.errors import InputError, warn
from torchhalo.files import PathLike, fingerprint
from torchhalo.model import HaloModel
from torchhalo.observe.population import AUTOMATIC
from torchhalo.progress import progress_bar
from torchhalo.templates.base import Template, pack_template
from torchhalo.templates.library import DEFAULT_TEMPLATE, load_template
from torchhalo.training.join import Simulations, joined
from torchhalo.validation.batches import batches_of
from torchhalo.validation.draws import HostWindow, check_observables
from torchhalo.validation.methods import METHODS
from torchhalo.validation.result import PARAMETERS, Validation, host_table
from torchhalo.validation.workspace import Store, Team, kept_template


def validate(
    simulation: Simulations,
    *,
    tracers: int | Sequence[int] = (20, 40, 80),
    repeats: int = 50,
    template: PathLike | Template | Sequence[Template] | None = None,
    window: HostWindow | None = None,
    observables: str = "full",
    method: str = "f",
    folds: int = 4,
    seed: int = 0,
    model: Mapping[str, Any] | None = None,
    training: Mapping[str, Any] | None = None,
    device: str = "cpu",
    progress: bool = False,
    checkpoint: PathLike | None = None,
) -> Validation:
    """Draw mock observations from simulated hosts, and fit them all.

    Args:
        simulation: a `Simulation`, or a list of them. A satellite's `mstar` is passed to the fits.
        tracers: how many satellites a mock has; one number or several.
        repeats: how many mocks of each size each host gives.
        template: one to test, "auto", or a list from `train_folds`. Without it, each fold is
            weighed with a template trained on the others.
        window: the radii to draw from; by default 30-300 kpc.
        observables: "full", "v_r", "v_t", "v_tot", "r" or "projected".
        method: "f", or another estimator of docs/validation.md.
        folds: into how many parts the hosts' volumes are split.
        seed: fixes the folds and the draws.
        model: arguments for `HaloModel`.
        training: arguments for `train_template`.
        device: where to train and fit.
        progress: show progress bars.
        checkpoint: a folder that keeps finished work, and from which a run resumes.

    Example:
        >>> import torchhalo as th
        >>> model = th.HaloModel(selection=th.RadialWindow(0, 300))
        >>> drawn = th.mock_tracers(model, [12.0] * 4, n_tracers=100)
        >>> rows = {name: x.numpy() for name, x in (drawn.columns | {"host": drawn.halo}).items()}
        >>> hosts = th.read_simulation({"m200": [1e12] * 4}, rows, r_complete=300)
        >>> validate(hosts, template="elvis", tracers=20, repeats=5)
        Validation(20 fits of 4 hosts)
    """
    simulation = joined(simulation)
    sizes = sorted({tracers} if isinstance(tracers, int) else set(tracers))
    _check(sizes, repeats, seed, observables, method)
    window, team = window or HostWindow(), Team(str(usable_device(device)))
    options = model_options(simulation) | dict(model or {})
    if method != "f":
        options["rigid"] = True
    automatic = isinstance(template, str) and template == AUTOMATIC
    if automatic and method != "f":
        raise InputError(f"the method {method} needs one template; name it in place of auto.")
    HaloModel(**options)  # so that bad options fail before the training
    given = _given(DEFAULT_TEMPLATE if automatic else template)
    crossed = len(given) != 1
    fold = (
        simulation.folds(len(given) or folds, seed)
        if crossed
        else np.zeros(simulation.n_hosts, int)
    )
    settings = {
        "tracers": sizes,
        "repeats": repeats,
        "window": asdict(window),
        "observables": observables,
        "method": method,
        "seed": seed,
        "template": None if crossed else AUTOMATIC if automatic else given[0].info.name,
        "model": {name: _plain(value) for name, value in options.items()},
        "training": {name: _plain(value) for name, value in (training or {}).items()},
        "input": list(simulation.notes),
    }
    batches = list(batches_of(fold, sizes, repeats))
    _check_richness(simulation, window, sizes, observables)

    store = Store(checkpoint, _key(simulation, fold, given, settings) if checkpoint else "")
    run = {"seed": seed, "device": device, "progress": progress, "checkpoint": checkpoint}
    templates = given or [
        store.template(
            f"fold-{k}", partial(_train, simulation, fold != k, run | dict(training or {})), team
        )
        for k in range(fold.max() + 1)
    ]
    models = [
        HaloModel(AUTOMATIC if automatic else one, **options).to(team.device) for one in templates
    ]
    parts = {}
    with progress_bar("Fitting mocks", len(batches[team.rank :: team.size]), progress) as advance:
        for k in range(team.rank, len(batches), team.size):
            batch = batches[k]
            work = partial(
                batch.fit, simulation, models[batch.fold], window, observables, method, (seed, k)
            )
            parts[k] = store.columns(f"batch-{k}", work)
            advance(1)
    parts = {k: part for own in team.gather(parts) for k, part in own.items() if part}

    fits = {
        name: np.concatenate([parts[k][name] for k in sorted(parts)])
        for name in next(iter(parts.values()), ())
    }
    result = Validation(host_table(simulation, fold), fits, settings)
    _report_gaps(result, sizes, window)
    if crossed:
        _calibrate_by_fold(result)
    return result


def train_folds(
    simulation: Simulations, folds: int = 4, seed: int = 0, **training: Any
) -> list[Template]:
    """The templates that `validate` would train with this seed, to share between several runs.

    Args:
        simulation: a `Simulation`, or a list of them.
        folds: how many; each template leaves out one part of the hosts' volumes.
        seed: fixes the parts.
        **training: arguments for `train_template`.

    Example:
        >>> validate(simulation, template=train_folds(simulation))  # doctest: +SKIP
    """
    simulation = joined(simulation)
    fold = simulation.folds(folds, seed)
    parts = (simulation.select_hosts(fold != k) for k in range(fold.max() + 1))
    return [kept_template(part, seed=seed, **training) for part in parts]


def model_options(simulation: Simulation) -> dict[str, Any]:
    """The arguments of `HaloModel` that suit a simulation's satellites."""
    return asdict(simulation.cosmology) | {"interlopers": False}


def _given(template: PathLike | Template | Sequence[Template] | None) -> list[Template]:
    if isinstance(template, list | tuple):
        return list(template)
    return [] if template is None else [load_template(template)]  # type: ignore[arg-type]


def _train(simulation: Simulation, hosts: np.ndarray, training: Mapping[str, Any]) -> Template:
    from torchhalo.training.train import train_template  # Lightning is slow to import

    return train_template(simulation.select_hosts(hosts), **training)


def _calibrate_by_fold(result: Validation) -> None:
    """Give each fold the total errors that follow from the scatter of the other folds."""
    fold = result.hosts["fold"][result.fits["host"]]
    for k in np.unique(fold):
        scatter, own = result.scatter(fold != k), fold == k
        for name in PARAMETERS:
            total = np.hypot(result.fits[f"{name}_err"][own], getattr(scatter, name))
            result.fits[f"{name}_err_total"][own] = total


def _check(sizes: Sequence[int], repeats: int, seed: int, observables: str, method: str) -> None:
    if not sizes or sizes[0] < 1 or repeats < 1 or seed < 0:
        raise InputError("tracers and repeats must be at least 1, and the seed at least 0.")
    check_observables(observables)
    if method not in METHODS:
        raise InputError(f"unknown method {method!r}; choose from {', '.join(METHODS)}.")
    if method != "f" and observables != "full":
        raise InputError(f"the method {method} needs full observables, not {observables}.")


def _check_richness(
    simulation: Simulation, window: HostWindow, sizes: Sequence[int], observables: str
) -> None:
    rmin, rmax = (limit[simulation.host] for limit in window.of(simulation))
    r = simulation.position.norm(dim=-1)
    inside = (r >= rmin) & ((r <= rmax) | (observables == "projected"))
    most = int(torch.bincount(simulation.host[inside], minlength=1).max())
    if most < sizes[-1]:
        raise InputError(
            f"no host has {sizes[-1]} satellites at {window}: the richest has {most}. "
            "Ask for fewer tracers, or give another window."
        )


def _report_gaps(result: Validation, sizes: Sequence[int], window: HostWindow) -> None:
    fits, n_hosts = result.fits, len(result.hosts["name"])
    for n in sizes:
        used = len(np.unique(fits["host"][fits["n_tracers"] == n])) if fits else 0
        if not used:
            raise InputError(f"no host shows {n} satellites at {window}. Ask for fewer tracers.")
        if used < n_hosts:
            warn(
                f"{n_hosts - used} of {n_hosts} hosts have under {n} satellites at {window}, "
                "and give no mocks of that size."
            )
    if failed := int((~fits["converged"]).sum()):
        warn(f"{failed} of {len(fits['host'])} fits did not converge. They stay in the figures.")


def _key(
    simulation: Simulation, fold: np.ndarray, given: Sequence[Template], settings: object
) -> str:
    tensors = [x.numpy() for x in vars(simulation).values() if isinstance(x, torch.Tensor)]
    tensors.append(simulation.satellite_columns.get("mstar", np.empty(0)))
    packed = [part for one in map(pack_template, given) for part in (one[0], *one[1].values())]
    return fingerprint(settings, fold, *tensors, *packed)


def _plain(value: Any) -> Any:
    return value if isinstance(value, bool | int | float | str | None) else repr(value)
