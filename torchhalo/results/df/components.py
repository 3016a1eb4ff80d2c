"""The DFs in a fit's record, in groups that share a form and a template."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING

import torch
from torch import Tensor

from torchhalo.inference.parameters import parameters_of
from torchhalo.inference.record import Table, by_form
from torchhalo.physics.mass_model import MassModel
from torchhalo.results.df.forms import Form, Free, Projected, Shifted, Stretched
from torchhalo.results.df.older import SHIPPED, Departed, Tilted, record_of
from torchhalo.templates.base import Template
from torchhalo.templates.departures import NAMES
from torchhalo.templates.library import load_template

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

_FORMS: dict[str, type[Form]] = {"rigid": Form} | {
    form.__name__.lower(): form for form in (Stretched, Projected, Shifted, Free, Departed, Tilted)
}
_STEP = 1e-4  # of differences
_ROWS_AT_ONCE = 128
_STRETCH = NAMES.index("radial_stretch")


@dataclass(frozen=True)
class Components:
    """Rows of one table of a record, in float64."""

    form: type[Form]
    template: Template
    mass_model: MassModel  # of the whole fit
    table: Table

    @property
    def halo(self) -> Tensor:
        return self.table["halo"].long()

    @property
    def share(self) -> Tensor:
        return self.table["share"]

    def rows(self, rows: Tensor | slice) -> "Components":
        return replace(self, table={name: x[rows] for name, x in self.table.items()})

    def on_cpu(self) -> "Components":
        table = {name: x.cpu() for name, x in self.table.items()}
        return replace(self, table=table, mass_model=self.mass_model.map(Tensor.cpu))

    def blocks(self) -> Iterator["Components"]:
        size = int(min(self.form.most_rows, _ROWS_AT_ONCE))
        return (self.rows(slice(k, k + size)) for k in range(0, len(self.share), size))

    def best(self) -> Form:
        return self._at(self._mean[None])

    def stepped(self) -> tuple[Form, Tensor]:
        """At the best parameters and a step from them in each; and a `radial_stretch` for each.

        That is zero, but for one more step where the anisotropy is assumed.
        """
        steps = self._steps.diag_embed().movedim(1, 0)
        still = torch.zeros_like(steps[:1])
        points = self._mean + torch.cat([still, steps])
        stretch = points.new_zeros(len(points), 1, 1)
        if self.form.assumed:
            points, stretch = (
                torch.cat([points, points[:1]]),
                torch.cat([stretch, stretch[:1] + _STEP]),
            )
        return self._at(points), stretch

    def error(self, values: Tensor) -> Tensor:
        """The standard deviation [rows, n] of what was computed from `stepped`."""
        covariance, steps = self.table["covariance"], self._steps
        rises = (values[1:] - values[0]).permute(1, 2, 0)
        slopes = rises[..., : steps.shape[-1]] / steps[:, None]
        joint, alone = slopes.tensor_split([covariance.shape[-1]], -1)
        variance = (joint @ covariance * joint).sum(-1) + alone.square().sum(-1)
        if self.form.assumed:
            scatter = self.template.info.departures.covariance[_STRETCH][_STRETCH]
            variance = variance + scatter * (rises[..., -1] / _STEP) ** 2
        return variance.clamp(min=0).sqrt()

    @property
    def _mean(self) -> Tensor:
        mean = self.table["mean"]
        return torch.cat([mean, 0 * self.table["coefficients"]], 1) if self.form is Free else mean

    @property
    def _steps(self) -> Tensor:
        """[rows, parameters]: away from any bound, where a profile may be undefined."""
        mean, parameters = self._mean, parameters_of(self.mass_model, ())
        steps, upper = torch.full_like(mean, _STEP), mean.new_tensor([p.upper for p in parameters])
        steps[:, : len(upper)] *= torch.where(mean[:, : len(upper)] + _STEP > upper, -1, 1)
        return steps

    def _at(self, points: Tensor) -> Form:
        points = points[:, :, None, None, None]
        model = self.mass_model.map(lambda z: z.view(-1)[self.halo, None, None, None].double())
        own = points[..., 2 + len(model.parameters) :]
        return self.form(model.at(points), own, self.table, self.template)


def components_of(fit: "Fit", population: int) -> Iterator[Components]:
    for name, table in by_form(fit.df_record or record_of(fit)).items():
        table = {k: x.double() if x.is_floating_point() else x for k, x in table.items()}
        named = fit._index[table["halo"].long(), population]
        shipped = table.get("template", torch.full_like(named, -1)).long()
        kind, own = torch.where(shipped < 0, named, -1 - shipped), table["population"] == population
        for k in kind[own].unique().tolist():
            template = fit.templates[k] if k >= 0 else load_template(SHIPPED[-1 - k])
            whole = Components(_FORMS[name.partition("-")[0]], template, fit.mass_model, table)
            yield whole.rows(own & (kind == k))
