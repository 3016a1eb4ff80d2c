"""The fit behind `torchhalo fit`, in this process or in all that torchrun started."""

from typing import TYPE_CHECKING

from torchhalo.cli.cost import announce_cost
from torchhalo.processes import team_size

if TYPE_CHECKING:
    from torchhalo.data.tracers import Tracers
    from torchhalo.model import HaloModel
    from torchhalo.results.fit import Fit

_LONG = 2000  # rows of one halo, from which its fit may take seconds


def fit_together(
    model: "HaloModel", tables: "list[Tracers]", device: str, compile: bool
) -> "tuple[HaloModel, Fit]":
    """The model on this process's own device, and the fit of all halos."""
    progress = tables[0].n_halos > 1 or sum(map(len, tables)) >= _LONG
    announce_cost(model, tables)
    if team_size() == 1:
        return model, model.fit(tables, compile=compile, progress=progress)
    from torchhalo.validation.workspace import Team

    team = Team(device)
    model = model.to(team.device)
    return model, model._fit(tables, compile, progress, team)
