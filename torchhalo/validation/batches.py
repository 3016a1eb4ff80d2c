"""The pieces in which a validation draws and fits its mocks."""

import warnings
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np

from torchhalo.data.simulation import Simulation
from torchhalo.errors import HaloWarning
from torchhalo.model import HaloModel
from torchhalo.validation.draws import HostWindow, draw_tracers
from torchhalo.validation.methods import estimate
from torchhalo.validation.result import Columns, fit_columns

_TRACERS_AT_ONCE = 200_000


@dataclass(frozen=True)
class Batch:
    n_tracers: int
    fold: int
    hosts: np.ndarray
    repeats: int

    def fit(
        self,
        simulation: Simulation,
        model: HaloModel,
        window: HostWindow,
        observables: str,
        method: str,
        seed: tuple[int, int],
    ) -> Columns:
        chosen = simulation.select_hosts(np.isin(np.arange(simulation.n_hosts), self.hosts))
        tracers, host = draw_tracers(
            chosen,
            self.n_tracers,
            repeats=self.repeats,
            window=window,
            observables=observables,
            seed=seed,
        )
        if tracers is None:
            return {}
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", HaloWarning)  # the summary counts the failures
            fit = model.fit(tracers)
        found = fit_columns(fit) | {"host": self.hosts[host.numpy()]}
        if method != "f":
            best = estimate(method, tracers, model.template, model.cosmology, fit.lg_m200.cpu())
            lg_m200, lg_c = best.cpu().numpy().T
            found |= {name: np.full_like(lg_c, np.nan) for name in found if "_err" in name}
            found |= {"lg_m200": lg_m200, "lg_c": lg_c, "at_bound": lg_c % 2 == 0}
            found["converged"] = np.isfinite(lg_m200 + lg_c)
        return found


def batches_of(fold: np.ndarray, sizes: Sequence[int], repeats: int) -> Iterator[Batch]:
    """Pieces of bounded size, which do not depend on the number of processes."""
    for n_tracers in sizes:
        mocks = max(1, _TRACERS_AT_ONCE // n_tracers)
        for k in range(fold.max() + 1):
            members = np.flatnonzero(fold == k)
            for hosts in np.array_split(members, -(-len(members) // mocks)):
                step = mocks // len(hosts)
                for done in range(0, repeats, step):
                    yield Batch(n_tracers, k, hosts, min(step, repeats - done))
