"""The result of a fit."""

import math
from collections import Counter
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from torchhalo.data.described import described_table
from torchhalo.numerics.parameter import Parameter
from torchhalo.physics.baryons import Baryons
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.definitions import Definition
from torchhalo.physics.nfw import NFW
from torchhalo.physics.profile import Profile
from torchhalo.results.adopted import Adopted
from torchhalo.results.df.result import TracerDF
from torchhalo.results.indexing import places_of
from torchhalo.results.masses import Masses, as_radii
from torchhalo.results.parts import part_of
from torchhalo.results.report.flags import flags_of
from torchhalo.results.report.records import finite_or_none
from torchhalo.results.report.summary import describe
from torchhalo.templates.info import Scatter
from torchhalo.text import Text

if TYPE_CHECKING:
    from torchhalo.results.grid import PosteriorGrid


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class Fit(Masses, Adopted):
    """The masses, errors and diagnostics that `HaloModel.fit` finds. `summary` reports them.

    Shapes are those of one halo. In a batch, each halo's fields gain a first dimension, and the
    fit has a length and can be iterated over. `fit[3]` is the halo at that position, `fit["Coma"]`
    the one with that label, and a slice, a list or a mask gives a smaller batch.

    Attributes:
        names: of the parameters.
        labels: of the halos; None for a single halo.
        params: the posterior mean, or a rigid or free fit's maximum, [parameters].
        covariance: statistical, [parameters, parameters].
        added_covariance: what no data can show adds this to the halo's own; None if rigid.
        lg_m200_steady: lg M200 if the tracers are a mere steady state; None if rigid or free.
        lg_m200_steady_err: its total error.
        units: of the parameters that have one, by name.
        marginalized: parameters that are integrated out, each by name and as `name_err`.
        log_prob: ln(likelihood x prior) at `params`.
        converged: whether the optimiser reached a maximum.
        at_bound: whether a parameter ran to the end of its range.
        in_range: whether the mass and the radii are those that the template was trained on.
        measured: whether the data suffice for a mass. This and the next five are None in old files.
        steady: whether the orbital phases are uniform, as in a steady state.
        described: whether each population is like its template's tracers, [populations].
        p_unlike: the posterior probability that it is not, [populations]; None in a rigid fit.
        p_incomplete: that its survey missed distant tracers, [populations]; the same.
        departures: from the template, in standard deviations, [populations, statistics].
        freedom: the `Freedom` of each population's DF, [populations].
        template_index: each population's place in `templates`, [populations].
        templates: each population's, or all that "auto" chose.
        n_tracers: how many rows were used.
        n_cut: how many the window left out.
        window: rmin and rmax in kpc and, in projection, vmax in km/s, [populations, 3].
        tracer_kind: each row's `Kind`, [rows]. Several populations' rows follow one another.
        tracer_flags: the `Flag` bits of each, [rows].
        tracer_halo: in a batch, the position of each one's halo, [rows].
        tracer_population: if there are several populations, each one's, [rows].
        effective_draws: of the integral over each heliocentric row's errors, [rows].
        cosmology: the model's, with each halo's redshift if the table gave them.
        profile: the model's.
        baryons: the model's, if it has any.
        definitions: the other masses that its tables hold; see `with_masses`.
        scatter: from halo to halo, in dex; None if the template was not calibrated.
        halo_scatter: each halo's own in lg M and lg c where they differ, [2].
        settings: a record of the model, in plain JSON values.
        warnings: the text of each that the fit gave. Part of a batch keeps those of the whole.
        faults: why a halo has no sound fit, by its index.
        df_record: what `df` is computed from. Its layout is private.

    Example:
        >>> print(f"M200 = {fit.m200:.0e} Msun +- {fit.lg_m200_err_total:.1f} dex")
        M200 = 1e+12 Msun +- 0.1 dex
    """

    names: tuple[str, ...]
    labels: Sequence[Any] | None
    params: Tensor
    covariance: Tensor
    added_covariance: Tensor | None = None
    lg_m200_steady: Tensor | None = None
    lg_m200_steady_err: Tensor | None = None
    log_prob: Tensor
    at_bound: Tensor
    in_range: Tensor
    measured: Tensor | None = None
    n_tracers: Tensor
    n_cut: Tensor
    window: Tensor
    tracer_kind: Tensor
    tracer_flags: Tensor
    tracer_halo: Tensor | None = None
    tracer_population: Tensor | None = None
    effective_draws: Tensor | None = None
    cosmology: Cosmology
    profile: Profile = field(default_factory=NFW)
    baryons: Baryons | None = None
    definitions: tuple[str, ...] = ()
    scatter: Scatter | None
    halo_scatter: Tensor | None = None
    settings: Mapping[str, Any]
    warnings: tuple[str, ...] = ()
    faults: Mapping[int, str] = field(default_factory=dict)
    marginalized: Mapping[str, Tensor] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    df_record: Mapping[str, Tensor] = field(default_factory=dict)

    def __repr__(self) -> str:
        if self.labels is not None:
            counts = Counter(flag for record in self.to_records() for flag in flags_of(record))
            del counts["not converged"]
            flagged = "".join(f", {count} {flag}" for flag, count in counts.most_common())
            return f"Fit({len(self)} halos, {int(self.converged.sum())} converged{flagged})"
        values = zip(self.names, self.params.tolist(), self.errors_total.tolist(), strict=True)
        found = ", ".join(f"{name}={x:.3f}+-{error:.3f}" for name, x, error in values)
        return f"Fit({'; '.join([found, f'{self.error_kind} errors', *self.flags])})"

    def _repr_html_(self) -> str:
        return self.summary()._repr_html_()

    def __bool__(self) -> bool:
        return True

    def __len__(self) -> int:
        if self.labels is None:
            raise TypeError("this fit is of one halo, so it has no length.")
        return len(self.labels)

    def __getitem__(self, key: Any) -> "Fit":
        return part_of(self, places_of(key, self.labels))

    def __iter__(self) -> Iterator["Fit"]:
        return (part_of(self, k) for k in range(len(self)))

    @property
    def flags(self) -> list[Any]:
        """What is amiss, in words, such as ["not measured"]. A batch has a list for each halo."""
        found = list(map(flags_of, self.to_records()))
        return found[0] if self.labels is None else found

    @property
    def df(self) -> TracerDF:
        """The tracers' DF: their anisotropy, dispersions, density and f(E, L), with bands."""
        return TracerDF(self)

    @property
    def error_kind(self) -> str:
        """What the errors to quote are: "total", or "statistical" if no scatter is calibrated."""
        return "statistical" if self.scatter is None and self.halo_scatter is None else "total"

    @property
    def errors_total(self) -> Tensor:
        """The error to quote for each parameter. Only the halo's own have a scatter to add."""
        halo = self._mass_covariance(total=True).diagonal(dim1=-2, dim2=-1).sqrt()
        return torch.cat([halo, self.errors[..., halo.shape[-1] :]], -1)

    @property
    def errors(self) -> Tensor:
        """The statistical error of each parameter."""
        return self.covariance.diagonal(dim1=-2, dim2=-1).sqrt()

    @property
    def lg_m200(self) -> Tensor:
        """lg of M200 in Msun: the halo's mass inside R200, without any baryons."""
        return self.params[..., 0]

    @property
    def lg_c(self) -> Tensor:
        """lg of the concentration."""
        return self.params[..., 1]

    @property
    def m200(self) -> Tensor:
        """M200 in Msun."""
        return 10**self.lg_m200

    @property
    def c(self) -> Tensor:
        """The concentration, R200 / r_s."""
        return 10**self.lg_c

    @property
    def lg_m200_err(self) -> Tensor:
        """The statistical error of `lg_m200`, in dex."""
        return self.errors[..., 0]

    @property
    def lg_c_err(self) -> Tensor:
        """The statistical error of `lg_c`, in dex."""
        return self.errors[..., 1]

    @property
    def lg_m200_err_total(self) -> Tensor:
        """The error to quote, in dex. It includes the scatter among halos that no data can show."""
        return self.errors_total[..., 0]

    @property
    def lg_c_err_total(self) -> Tensor:
        """That of `lg_c` with the halo-to-halo scatter, in dex."""
        return self.errors_total[..., 1]

    def summary(self, *, radii: Any = None, grid: "PosteriorGrid | None" = None) -> Text:
        """The report that `torchhalo fit` prints: data, model, masses and errors.

        Args:
            radii: in kpc, or a quantity: where to give M(<r).
            grid: this fit's `PosteriorGrid`, to add its intervals.

        Example:
            >>> fit.summary().splitlines()[0]
            'Data: tracers (cartesian)'
        """
        listed = None if radii is None else as_radii(radii, self.params).flatten().tolist()
        with torch.no_grad():
            return describe(self, grid, listed)

    def with_masses(self, *definitions: str) -> "Fit":
        """A copy whose tables and files also hold other masses.

        Args:
            *definitions: each as for `mass`, such as "500c".

        Example:
            >>> [name for name in fit.with_masses("500c").to_columns() if "m500c" in name]
            ['lg_m500c', 'lg_m500c_err', 'lg_m500c_err_total']
        """
        names = (*self.definitions, *(Definition.parse(text).name for text in definitions))
        return replace(self, definitions=tuple(dict.fromkeys(names)))

    def to_columns(self) -> dict[str, np.ndarray]:
        """A table with one row a halo. A DataFrame or an astropy Table can be made from it.

        Example:
            >>> fit.to_columns()["n_tracers"].tolist()
            [40]
        """
        columns = {"n_tracers": self.n_tracers, "n_cut": self.n_cut}
        for k, name in enumerate(self.names):
            columns |= {name: self.params[..., k], f"{name}_err": self.errors[..., k]}
        columns |= self.marginalized
        if self.lg_m200_steady is not None and self.lg_m200_steady_err is not None:
            columns["lg_m200_steady"] = self.lg_m200_steady
            columns["lg_m200_steady_err"] = self.lg_m200_steady_err
        unfitted = self.n_tracers == 0
        columns |= {k: columns[k].masked_fill(unfitted, math.nan) for k in list(columns)[2:]}
        columns |= {
            "lg_m200_err_total": self.lg_m200_err_total,
            "lg_c_err_total": self.lg_c_err_total,
            "correlation": self.covariance[..., 0, 1] / (self.lg_m200_err * self.lg_c_err),
            "m200": self.m200,
            "c": self.c,
            "r200": self.halo.r200,
            "rmin": self.window[..., 0].amin(-1),
            "rmax": self.window[..., 1].amax(-1),
            "converged": self.converged,
            "at_bound": self.at_bound,
            "in_range": self.in_range,
        }
        columns |= {} if self.measured is None else {"measured": self.measured}
        if (vmax := self.window[..., 2].nan_to_num().amax(-1)).any():
            columns["vmax"] = vmax.where((vmax > 0) & (vmax < 1e5), math.nan)
        if isinstance(redshift := self.cosmology.redshift, Tensor):
            columns["redshift"] = redshift.masked_fill(unfitted & (self.n_cut == 0), math.nan)
        columns |= self._mass_columns(self.definitions)
        labels = {} if self.labels is None else {"halo": np.asarray(self.labels)}
        found = labels | {name: np.atleast_1d(x.numpy(force=True)) for name, x in columns.items()}
        found |= self._adopted_columns()
        if self.faults:
            found["fault"] = np.full(len(found["n_cut"]), None)
            found["fault"][list(self.faults)] = list(self.faults.values())
        return found

    def to_table(self) -> Any:
        """The same as an astropy table, with units, descriptions and each halo's flags in words.

        Example:
            >>> fit.to_table()["lg_m200", "lg_m200_err_total", "r200"].write("fit.tex")
            >>> fit.to_table()["r200"].unit
            Unit("kpc")
        """
        flags = np.array([", ".join(flags_of(record)) for record in self.to_records()], str)
        return described_table(self.to_columns() | {"flags": flags}, self.units, self.settings)

    def to_records(self) -> list[dict[str, Any]]:
        """The same as plain dictionaries that JSON can hold, with None for what is not finite.

        Example:
            >>> fit.to_records()[0]["template"]
            'elvis'
        """
        columns = {name: values.tolist() for name, values in self.to_columns().items()}
        columns.setdefault("fault", [None] * len(columns["n_cut"]))
        return [
            {"halo": None} | {k: finite_or_none(x) for k, x in zip(columns, row, strict=True)}
            for row in zip(*columns.values(), strict=True)
        ]

    @property
    def _has_other_reading(self) -> Tensor:
        """Whether the mass for a mere steady state differs from the fit's by over its error."""
        if self.lg_m200_steady is None:
            return torch.zeros_like(self.converged)
        return (self.lg_m200_steady - self.lg_m200).abs() > self.lg_m200_err_total

    @property
    def _scatter(self) -> Tensor:
        """What total errors add in quadrature to those of lg M200 and lg c, [2]."""
        if self.halo_scatter is not None:
            return self.halo_scatter
        own = (self.scatter.lg_m200, self.scatter.lg_c) if self.scatter else (0.0, 0.0)
        return self.covariance.new_tensor(own)

    def _mass_covariance(self, total: bool) -> Tensor:
        size = 2 + len(self.profile.parameters)
        covariance = self.covariance[..., :size, :size]
        if not total:
            return covariance
        if (added := self.added_covariance) is None:
            added = self._scatter.square().diag_embed()
        return covariance + torch.nn.functional.pad(added, (0, size - added.shape[-1]) * 2)


def split_hidden(parameters: Sequence[Parameter], x: Tensor, covariance: Tensor) -> dict[str, Any]:
    """The fields of a `Fit` that hold a maximum in all parameters."""
    shown = sum(not parameter.hidden for parameter in parameters)
    found: dict[str, Tensor] = {}
    for k, parameter in enumerate(parameters[shown:], start=shown):
        found |= {parameter.name: x[..., k], f"{parameter.name}_err": covariance[..., k, k].sqrt()}
    covariance = covariance[..., :shown, :shown]
    return {"params": x[..., :shown], "covariance": covariance, "marginalized": found}


def join_hidden(parameters: Sequence[Parameter], fit: Fit) -> tuple[Tensor, Tensor]:
    """The reverse, with a dimension for halos. The hidden ones' correlations are lost."""
    shown, size = len(fit.names), len(parameters)
    x = fit.params.detach().new_zeros(fit.converged.numel(), size)
    covariance = x.new_zeros(len(x), size, size)
    x[:, :shown], covariance[:, :shown, :shown] = fit.params.detach(), fit.covariance
    for k, parameter in enumerate(parameters[shown:], start=shown):
        x[:, k] = fit.marginalized.get(parameter.name, x.new_tensor(parameter.start)).detach()
        covariance[:, k, k] = fit.marginalized.get(f"{parameter.name}_err", 0) ** 2
    return x, covariance
