"""What a mock catalogue takes from a fit."""

import copy
import functools
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.tracers import Origin, Tracers
from torchhalo.errors import InputError
from torchhalo.model import HaloModel
from torchhalo.observe.nodes.face_value import Kind
from torchhalo.results.df import integrals
from torchhalo.results.df.forms import Form
from torchhalo.results.df.result import TracerDF
from torchhalo.results.fit import Fit

_MOST_KEPT = 64  # samplers, of 2 MB each


@dataclass(frozen=True)
class Fitted:
    """One population of a fit, on the CPU, with the likeliest DF of each halo."""

    fit: Fit
    population: int
    samplers: dict[int, integrals.Sampler] = field(default_factory=dict)

    @classmethod
    def of(cls, given: Fit | TracerDF) -> "Fitted":
        if isinstance(given, Fit) and given._index.shape[1] > 1:
            raise InputError("mocks are of one population at a time: give fit.df.population(k).")
        df = given.df if isinstance(given, Fit) else given
        return cls(df._fit, df._population)

    def narrowed(self, model: HaloModel) -> HaloModel:
        """The model with only this population."""
        if len(model.populations) != self.fit._index.shape[1]:
            return model
        alone = copy.copy(model)
        alone.populations = (model.populations[self.population],)
        return alone

    @property
    def observables(self) -> str:
        if not self._window[..., 2].isnan().all():
            return "projected"
        tables = self.fit.settings.get("tables")
        heliocentric = tables and tables[self.population]["frame"] == "heliocentric"
        return "heliocentric" if heliocentric else "full"

    @property
    def counts(self) -> Tensor:
        """The tracers that each halo's fit used."""
        fit = self.fit
        if fit.tracer_population is None:
            return fit.n_tracers.cpu()
        used = (fit.tracer_kind != Kind.CUT) & (fit.tracer_population == self.population)
        halo = torch.zeros_like(used).long() if fit.tracer_halo is None else fit.tracer_halo
        return halo[used].bincount(minlength=fit.n_tracers.numel()).view_as(fit.n_tracers).cpu()

    @property
    def values(self) -> dict[str, Tensor]:
        """The fitted parameters by name, each [halos, 1] or [1]."""
        found = dict(zip(self.fit.names, self.fit.params.unbind(-1), strict=True))
        return {k: _plain(x)[..., None] for k, x in (found | dict(self.fit.marginalized)).items()}

    def rows(self, observables: str) -> dict[str, Tensor]:
        """Each halo's place, its window, and how far its tracers reach along the line of sight."""
        rmin, rmax, vmax = self._window.unbind(-1)
        reach = [
            integrals.depth(form, form.columns["outer"].new_zeros(1, 1)) for form in self._forms
        ]
        outer = torch.cat([form.columns["outer"] for form in self._forms]).view_as(rmax)
        found = {"rmin": rmin, "rmax": rmax.where(rmax.isfinite(), outer)}
        found |= {"place": torch.arange(rmin.numel()).view_as(rmin)}
        found |= {"depth": torch.cat(reach).view_as(rmin)}
        found |= {"vmax": vmax} if observables == self.observables == "projected" else {}
        return {name: x[..., None] for name, x in found.items()}

    def table(self, columns: dict[str, Any], place: Tensor) -> Tracers:
        """With the fit's labels and redshifts, so that the same model can fit it."""
        labels, redshift = self.fit.labels, self.fit.cosmology.redshift
        halo = None if labels is None else np.asarray(labels)[place.numpy()]
        if not isinstance(redshift, Tensor):
            return Tracers(**columns, halo=halo, origin=Origin(redshift=redshift or None))
        if "r_proj" in columns:
            columns = columns | {"host_redshift": _plain(redshift).view(-1)[place]}
        return Tracers(**columns, halo=halo)

    def draw(
        self, place: Tensor, low: Tensor, high: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, ...]:
        """r, v_r and v_t of a tracer for each row. The rows of a halo share their limits."""
        found, order = low.new_empty(3, len(low)), place.argsort(stable=True)
        for rows in order.split(place.unique(return_counts=True)[1].tolist()):
            halo = int(place[rows[0]])
            if (sampler := self.samplers.get(halo)) is None:
                form, start, stop = self._forms[halo], float(low[rows[0]]), float(high[rows[0]])
                inner, outer = form.columns["inner"].item(), form.columns["outer"].item()
                # A 3-D fit knows nothing far beyond its tracers, where its DF may even rise.
                stop = min(stop, 1.5 * outer) if form.columns["depth"].isnan() else stop
                sampler = integrals.Sampler(form, max(start, inner / 2), stop)
                self.samplers.update({halo: sampler} if len(self.samplers) < _MOST_KEPT else {})
            found[:, rows] = torch.stack(sampler(len(rows), generator))
        return found.unbind()

    @property
    def _window(self) -> Tensor:
        return _plain(self.fit.window[..., self.population, :])

    @functools.cached_property
    def _forms(self) -> list[Form]:
        best: dict[int, tuple[float, Form]] = {}
        for part in self.fit.df.population(self.population)._components():
            part = part.on_cpu()
            for row, (halo, share) in enumerate(
                zip(part.halo.tolist(), part.share.tolist(), strict=True)
            ):
                if share > best.get(halo, (0.0,))[0]:
                    best[halo] = share, part.rows(slice(row, row + 1)).best()
        if lacking := self.fit.converged.numel() - len(best):
            raise InputError(
                f"{lacking:,} halo(s) of this fit have no DF to draw from. Leave them out, as in "
                "fit[fit.converged]."
            )
        return [best[halo][1] for halo in range(len(best))]


def _plain(x: Tensor) -> Tensor:
    return x.detach().to("cpu", torch.float64)
