"""The one entry point for training a template of any kind."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from torchhalo._version import __version__
from torchhalo.data.simulation import Simulation
from torchhalo.errors import InputError
from torchhalo.files import PathLike
from torchhalo.templates.base import Template
from torchhalo.templates.info import MassConcentration
from torchhalo.training.runner import RunOptions
from torchhalo.training.sample import TrainingSample, describe
from torchhalo.training.spline import train_spline


def train_template(
    simulation: Simulation,
    *,
    kind: str = "spline",
    name: str = "custom",
    credit: str = "",
    concentration: MassConcentration | None = None,
    seed: int = 0,
    device: str = "cpu",
    progress: bool = False,
    checkpoint: PathLike | None = None,
    **options: Any,
) -> Template:
    """Learn f(E, L) from a simulation's hosts and satellites.

    `concentration` is the prior stored with the template; by default it is fitted to the hosts.
    `options` go to the kind's own trainer, and docs/templates.md lists them.
    """
    if kind != "spline":
        raise InputError(f"unknown kind {kind!r}; choose spline, kde or flow.")
    info = describe(simulation)
    recipe = {"torchhalo": __version__, "seed": seed, "options": options}
    info = replace(
        info,
        name=name,
        credit=credit,
        provenance={**info.provenance, **recipe},
        concentration=concentration or info.concentration,
    )
    state = None if checkpoint is None else Path(checkpoint)
    run = RunOptions(seed=seed, device=device, progress=progress, checkpoint=state)
    return train_spline(TrainingSample.of(simulation), info, run, **options)
