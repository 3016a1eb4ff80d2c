"""A simulation in the form that every kind of template is trained on."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.data.simulation import Simulation
from torchhalo.errors import InputError
from torchhalo.physics.integrals import energy_and_momentum2
from torchhalo.templates.info import MassConcentration, TemplateInfo

_LEAST_TRACERS = 100


@dataclass(frozen=True)
class TrainingSample:
    """Satellites in units of r_s and v_s, weighted so that each host counts the same."""

    energy: Tensor  # [satellites]
    momentum2: Tensor  # [satellites]
    weight: Tensor  # [satellites]; they sum to 1
    host: Tensor  # [satellites]
    r_inner: Tensor  # [hosts]
    r_outer: Tensor  # [hosts]

    @classmethod
    def of(cls, simulation: Simulation) -> "TrainingSample":
        simulation = simulation.select_hosts(simulation.richness > 0)
        energy, momentum2 = energy_and_momentum2(*simulation.scaled_satellites())
        weight = 1 / (simulation.n_hosts * simulation.richness.to(energy))
        windows = simulation.scaled_windows()
        return cls(energy, momentum2, weight[simulation.host], simulation.host, *windows)

    @property
    def effective_size(self) -> float:
        return float(1 / self.weight.square().sum())


def describe(simulation: Simulation) -> TemplateInfo:
    """What a template trained on this simulation should record about it."""
    if len(simulation.host) < _LEAST_TRACERS:
        raise InputError(
            f"a template needs at least {_LEAST_TRACERS} satellites, and thousands to be good, "
            f"but {len(simulation.host)} are left. Loosen the cuts or add hosts."
        )
    radius = simulation.scaled_satellites()[0]
    return TemplateInfo(
        provenance={"h0": simulation.cosmology.h0, "redshift": simulation.cosmology.redshift}
        | {"input": list(simulation.notes)},
        n_hosts=simulation.n_hosts,
        n_tracers=len(radius),
        lg_m200_range=(float(simulation.lg_m200.min()), float(simulation.lg_m200.max())),
        radius_range=(float(radius.min()), float(simulation.scaled_windows()[1].max())),
        depth=float((simulation.r_complete / simulation.r200).median()),
        concentration=fit_concentration(simulation.lg_m200, simulation.lg_c),
    )


def fit_concentration(lg_m200: Tensor, lg_c: Tensor) -> MassConcentration:
    """The hosts' own relation, with the paper's slope and scatter where they cannot tell."""
    paper, offset = MassConcentration(), lg_m200 - 12
    enough = len(lg_c) >= 10
    slope = paper.slope
    if enough and offset.std() > 0.25:
        slope = float(torch.stack([offset, lg_c]).cov()[0, 1] / offset.var())
    residual = lg_c - slope * offset
    varied = enough and min(residual.std(), lg_c.std()) > 0.02
    scatter = float(residual.std()) if varied else paper.scatter
    return MassConcentration(float(residual.mean()), slope, scatter)
