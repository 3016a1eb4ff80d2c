"""Posterior draws, and the masses that follow from them."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from torch import Tensor

from torchhalo.data.described import described_table
from torchhalo.errors import InputError
from torchhalo.physics.definitions import Definition, sphere
from torchhalo.physics.halo import Halo, Part
from torchhalo.results.fit import Fit
from torchhalo.results.indexing import places_of
from torchhalo.results.masses import Band, as_radii
from torchhalo.results.parts import part_of
from torchhalo.text import Text, table

_RELIABLE = 0.1  # the greatest `sampling_error`


@dataclass(frozen=True, kw_only=True, eq=False, repr=False)
class PosteriorDraws:
    """Equally weighted draws from the posterior, from `HaloModel.sample`.

    `draws["lg_m200"]` gives one parameter's. They hold the total uncertainty, but a rigid model's
    lack the scatter among halos until `with_scatter` adds it. In a batch, tensors gain a first
    dimension of halos, and any other index picks halos as it does from a `Fit`.

    Attributes:
        fit: from which the sampler started.
        params: [draws, parameters], in the order of `names`.
        log_evidence: ln of the likelihood averaged over the prior. Its difference between two
            mass models, for the same tracers, selection and effects, is ln of the Bayes factor.
        sampling_error: how far any posterior mean may be off, in posterior standard deviations,
            besides the noise of a finite number of draws. It is also the error of `log_evidence`.
        has_scatter: whether they include the scatter among halos.

    Example:
        >>> draws["lg_m200"].shape, bool(draws.reliable)
        (torch.Size([2000]), True)
    """

    fit: Fit
    params: Tensor
    log_evidence: Tensor
    sampling_error: Tensor
    has_scatter: bool = False
    _noise: Tensor  # [draws, 2], standard normal

    def __repr__(self) -> str:
        size = f"{self.params.shape[-2]:,} posterior draws"
        if self.fit.labels is not None:
            return f"{size} for each of {len(self.fit)} halos, {int(self.reliable.sum())} reliable"
        kinds = {"total 68%": self.with_scatter()} if self.fit.error_kind == "total" else {}
        kinds |= {} if self.has_scatter and kinds else {"statistical 68%": self}
        rows = [("", "median", *kinds)]
        for name in self.names:
            ends = ("{:.3f} to {:.3f}".format(*one.interval(name)[::2]) for one in kinds.values())
            rows.append((name, f"{self.with_scatter().interval(name).centre:.3f}", *ends))
        verdict = "reliable" if self.reliable else "NOT reliable"
        return (
            f"{size}: {verdict}, with a sampling error of {self.sampling_error:.2f} sigma\n"
            f"{table(rows, '  ')}\nln evidence = {self.log_evidence:.2f}"
            + "".join(f"\nfit: {flag}" for flag in self.fit.flags)
        )

    def _repr_html_(self) -> str:
        return Text(repr(self))._repr_html_()

    def __getitem__(self, key: Any) -> Any:
        if isinstance(key, str) and key in self.names:
            return self.params[..., self.names.index(key)]
        if self.fit.labels is None:
            raise InputError(f"the parameters are {', '.join(self.names)}, not {key!r}.")
        return self._part(places_of(key, self.fit.labels))

    def __contains__(self, name: object) -> bool:
        return name in self.names

    def __iter__(self) -> Iterator["PosteriorDraws"]:
        return map(self._part, range(len(self.fit)))

    @property
    def names(self) -> tuple[str, ...]:
        """Of the parameters. Those in `Fit.marginalized` are integrated out."""
        return self.fit.names

    @property
    def reliable(self) -> Tensor:
        """Whether `sampling_error` is under a tenth of a standard deviation."""
        return self.sampling_error < _RELIABLE

    @property
    def halo(self) -> Halo:
        """The halo of each draw, for any quantity that has no method here."""
        return self.fit.mass_model.map(lambda redshift: redshift[..., None]).at(self.params)

    def with_scatter(self) -> "PosteriorDraws":
        """A copy with the scatter among halos added to lg M200 and lg c: the errors to quote.

        Example:
            >>> print(f"{draws.with_scatter()['lg_m200'].std():.2f} dex")
            0.06 dex
        """
        if self.has_scatter:
            return self
        params = self.params.clone()
        params[..., :2] += self.fit._scatter[..., None, :] * self._noise
        return replace(self, params=params, has_scatter=True)

    def interval(self, values: str | Tensor, level: float = 0.6827) -> Band:
        """(low, centre, high): the median inside a central interval.

        Args:
            values: a parameter's name, or anything computed from the draws, [draws, ...].
            level: the probability that the interval holds.

        Example:
            >>> low, median, high = draws.interval("lg_m200", 0.95)
            >>> print(f"{median:.1f} +- {(high - low) / 2:.1f}")
            12.0 +- 0.1
        """
        if not 0 < level < 1:
            raise InputError(f"level must lie between 0 and 1, not {level:g}.")
        if isinstance(values, str) and values not in self.names:
            raise InputError(f"the parameters are {', '.join(self.names)}, not {values!r}.")
        found: Tensor = self[values] if isinstance(values, str) else values
        levels = 0.5 - level / 2, 0.5, 0.5 + level / 2
        ends = np.quantile(found.numpy(force=True), levels, axis=self.params.ndim - 2)
        return Band(*found.new_tensor(ends))

    def enclosed_mass(self, r: Any, part: Part = "total") -> Tensor:
        """M(<r) of each draw in Msun, [draws] followed by the shape of r.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> print(f"{draws.enclosed_mass(100).median():.0e}")
            6e+11
        """
        return self._along(Halo.enclosed_mass, r, part)

    def circular_velocity(self, r: Any, part: Part = "total") -> Tensor:
        """The circular velocity of each draw in km/s, shaped as `enclosed_mass`.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> draws.circular_velocity([50, 100]).shape
            torch.Size([2000, 2])
        """
        return self._along(Halo.circular_velocity, r, part)

    def lg_mass(self, definition: str) -> Tensor:
        """lg of each draw's whole mass in Msun, in a sphere of another overdensity, [draws].

        Args:
            definition: as for `Fit.mass`, such as "500c", "200m" or "vir".

        Example:
            >>> print(f"{(draws.lg_mass('500c') - draws['lg_m200']).median():.1f}")
            -0.1
        """
        return sphere(self.halo, Definition.parse(definition))[0]

    def to_table(self) -> Any:
        """An astropy table with a row for each draw, and a column for each parameter.

        Example:
            >>> draws.to_table().colnames
            ['lg_m200', 'lg_c']
        """
        columns = {name: self[name].flatten().numpy(force=True) for name in self.names}
        if self.fit.labels is not None:
            columns = {"halo": np.repeat(self.fit.labels, self.params.shape[-2])} | columns
        return described_table(columns, self.fit.units, {"has_scatter": self.has_scatter})

    def to_arviz(self) -> Any:
        """The draws as one chain of ArviZ, which must be installed. A batch has the axis `halo`.

        Example:
            >>> draws.to_arviz().posterior["lg_m200"].shape
            (1, 2000)
        """
        try:
            import arviz
        except ImportError as error:
            raise ImportError("to_arviz needs ArviZ: pip install arviz") from error

        chain = {name: self[name].movedim(-1, 0)[None].numpy(force=True) for name in self.names}
        axes: dict[str, Any] = {}
        if self.fit.labels is not None:
            axes = {"coords": {"halo": list(self.fit.labels)}, "dims": {k: ["halo"] for k in chain}}
        before_1 = arviz.__version__.startswith("0.")
        return arviz.from_dict(chain if before_1 else {"posterior": chain}, **axes)

    def _part(self, places: int | list[int]) -> "PosteriorDraws":
        own: dict[str, Any] = {k: x[places] for k, x in vars(self).items() if isinstance(x, Tensor)}
        return replace(self, fit=part_of(self.fit, places), **own)

    def _along(self, method: Callable[..., Tensor], r: Any, part: Part) -> Tensor:
        r = as_radii(r, self.params)
        model = self.fit.mass_model.map(lambda redshift: redshift[..., None, *[None] * r.ndim])
        return method(model.at(self.params[..., *[None] * r.ndim, :]), r, part)
