"""The tracers' distribution function as a fit found it."""

import math
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor

from torchhalo.errors import InputError, warn
from torchhalo.numerics.mixtures import mixture_quantiles
from torchhalo.results.df import integrals
from torchhalo.results.df.components import Components, components_of
from torchhalo.results.df.forms import Form
from torchhalo.results.masses import Band, as_radii
from torchhalo.units import in_unit

if TYPE_CHECKING:
    from torchhalo.results.fit import Fit

_ONE_SIGMA = math.erf(math.sqrt(0.5))
_COMPONENTS = ("radial", "tangential", "los")
# From a form, its stretch of radial velocities and inputs [rows, n] to values [points, rows, n].
_Quantity = Callable[..., Tensor]


@dataclass(frozen=True, eq=False, repr=False)
class TracerDF:
    """The tracers' distribution function (DF), from `Fit.df`.

    Each method gives (low, centre, high): the posterior median between the ends of a credible
    interval. They have the shape of the batch followed by that of the argument. The posterior is
    marginalised over the halo and over the kind of tracer. Outside the fit's radial
    window all values are extrapolations. Nothing is computed until it is asked for.

    Example:
        >>> fit.df
        TracerDF(1 halo(s), population 0 of 1)
    """

    _fit: "Fit"
    _population: int = 0

    def __repr__(self) -> str:
        halos, populations = self._fit._index.shape
        return f"TracerDF({halos} halo(s), population {self._population} of {populations})"

    def population(self, place: int) -> "TracerDF":
        """The DF of another population of the same fit.

        Args:
            place: its place in the model, from 0.

        Example:
            >>> fit.df.population(0)
            TracerDF(1 halo(s), population 0 of 1)
        """
        if place not in range(count := self._fit._index.shape[1]):
            raise InputError(f"this fit has {count} population(s), counted from 0, so no {place}.")
        return replace(self, _population=place)

    @property
    def assumed(self) -> Tensor:
        """Whether each halo's anisotropy is its template's, and was not fitted.

        That holds for a rigid fit, and for a template in projection. The bands then take their
        width from the scatter in anisotropy among the template's simulated hosts.
        """
        share = self._fit.params.new_zeros(self._fit.converged.numel(), dtype=torch.float64)
        for part in components_of(self._fit, self._population):
            share.index_add_(0, part.halo, part.share * part.form.assumed)
        return (share > 0.5).view_as(self._fit.converged)

    def anisotropy(self, r: Any, *, level: float = _ONE_SIGMA) -> Band:
        """The velocity anisotropy, beta = 1 - sigma_tangential^2 / sigma_radial^2.

        Args:
            r: three-dimensional radii in kpc, of any shape, or a quantity.
            level: the probability that the interval holds.

        Example:
            >>> round(float(fit.df.anisotropy(100).high), 1)
            0.1
        """

        def log_ratio(form: Form, stretch: Tensor, r: Tensor) -> Tensor:
            _, radial, tangential = integrals.moments(form, r)
            return radial - tangential + 2 * stretch

        return self._band(log_ratio, lambda x: -(-x).expm1(), level, self._radii(r))

    def dispersion(self, r: Any, component: str = "radial", *, level: float = _ONE_SIGMA) -> Band:
        """The velocity dispersion along one axis in km/s, free of measurement errors.

        Args:
            r: radii in kpc, of any shape, or a quantity. For "los" they are projected radii.
            component: "radial"; "tangential", for either of the two such axes; or "los", the line
                of sight of a distant observer, as for `surface_density`.
            level: the probability that the interval holds.

        Example:
            >>> fit.df.dispersion([50, 200], "tangential").centre.round(decimals=-1).tolist()
            [130.0, 70.0]
        """
        if component not in _COMPONENTS:
            raise InputError(f"the components are {', '.join(_COMPONENTS)}, not {component!r}.")

        def log_variance(form: Form, stretch: Tensor, r: Tensor) -> Tensor:
            integral = integrals.projected if component == "los" else integrals.moments
            _, radial, tangential = integral(form, r)
            pair = radial + 4 / 3 * stretch, tangential - 2 / 3 * stretch
            return torch.logaddexp(*pair) if component == "los" else pair[component != "radial"]

        return self._band(log_variance, lambda x: (x / 2).exp(), level, self._radii(r))

    def density(self, r: Any, *, level: float = _ONE_SIGMA) -> Band:
        """The tracers' number density per kpc^3, scaled to one tracer inside the fit's window.

        Args:
            r: three-dimensional radii in kpc, of any shape, or a quantity.
            level: the probability that the interval holds.

        Example:
            >>> f"{fit.df.density(100).centre:.0e}"
            '4e-08'
        """
        return self._counted(lambda form, r: integrals.moments(form, r)[0], level, self._radii(r))

    def surface_density(self, r: Any, *, level: float = _ONE_SIGMA) -> Band:
        """`density` summed along the line of sight, per kpc^2.

        The sum reaches the depth of a projected fit, and else the outer radius of the window.

        Args:
            r: projected radii in kpc, of any shape, or a quantity.
            level: the probability that the interval holds.

        Example:
            >>> f"{fit.df.surface_density(100).centre:.0e}"
            '9e-06'
        """
        return self._counted(lambda form, r: integrals.projected(form, r)[0], level, self._radii(r))

    def f(self, energy: Any, momentum: Any, *, level: float = _ONE_SIGMA) -> Band:
        """f(E, L) per kpc^3 (km/s)^3, scaled as `density`; NaN where no such orbit exists.

        E and L label an orbit in the best-fitting halo. A template's departures are not constant
        along an orbit, so f is their time average over the part of it inside the radial window.

        Args:
            energy: `fit.halo.potential(r)` + v^2 / 2 in (km/s)^2, of any shape, or a quantity.
            momentum: the angular momentum in kpc km/s, which broadcasts with it, or a quantity.
            level: the probability that the interval holds.

        Example:
            >>> energy = fit.halo.potential(100) + 150**2 / 2
            >>> f"{fit.df.f(energy, 100 * 90).centre:.0e}"
            '1e-15'
        """
        given = (energy, "km2/s2", "energy"), (momentum, "kpc km/s", "momentum")
        pair = [x if isinstance(x, Tensor) else in_unit(x, unit, name) for x, unit, name in given]
        pair = [torch.as_tensor(x, dtype=torch.float64).to(self._fit.params.device) for x in pair]
        if not all(x.isfinite().all() for x in pair) or (pair[1] < 0).any():
            raise InputError("the energy must be finite, and the angular momentum 0 or more.")
        try:
            pair = torch.broadcast_tensors(*pair)
        except RuntimeError as error:
            shapes = " and ".join(str(list(x.shape)) for x in pair)
            raise InputError(f"energy and momentum must broadcast, but are {shapes}.") from error
        return self._counted(integrals.round_orbits, level, *pair)

    def _radii(self, r: Any) -> Tensor:
        return as_radii(r, self._fit.params.double())

    def _counted(self, log_value: Callable[..., Tensor], level: float, *inputs: Tensor) -> Band:
        def per_tracer(form: Form, stretch: Tensor, *given: Tensor) -> Tensor:
            return log_value(form, *given) - integrals.log_count(form)

        return self._band(per_tracer, torch.exp, level, *inputs)

    @torch.no_grad()
    def _band(self, quantity: _Quantity, back: Callable, level: float, *inputs: Tensor) -> Band:
        """Under each DF the quantity is taken as normal, with the errors carried to first order."""
        if not 0 < level < 1:
            raise InputError(f"the level must lie between 0 and 1, such as 0.95, not {level}.")
        fit, flat = self._fit, [x.reshape(1, -1) for x in inputs]
        empty = flat[0].new_zeros(0, flat[0].numel())
        found = [(empty.sum(1).long(), empty.sum(1), empty, empty)]
        for part in self._components() if flat[0].numel() else ():
            for block in part.blocks():
                form, stretch = block.stepped()
                values = quantity(form, stretch, *(x.expand(len(block.halo), -1) for x in flat))
                found.append((block.halo, block.share, values[0], block.error(values)))
        halo, share, mean, error = map(torch.cat, zip(*found, strict=True))
        levels = [(1 - level) / 2, 0.5, (1 + level) / 2]
        ends = back(mixture_quantiles(halo, share, mean, error, fit.converged.numel(), levels))
        return Band(*ends.reshape(3, *fit.converged.shape, *inputs[0].shape).to(fit.params))

    def _components(self) -> Iterator[Components]:
        """An error if the file holds none of the DFs, and a warning if it lacks some."""
        lacking = int(self._lacking.sum())
        cause = (
            "an earlier release stored this fit without the coefficients of its adapted or free "
            "DF. Fit the tracers again to get them"
        )
        if lacking == (self._fit.n_tracers > 0).sum() > 0:
            raise InputError(f"{cause}.")
        if lacking:
            warn(f"{lacking:,} halo(s) get NaN: {cause}.")
        return components_of(self._fit, self._population)

    @property
    def _mean_radius(self) -> float:
        """In kpc: that of a halo's outermost population, or else the middle of its window."""
        radii = [x for key, x in self._fit.df_record.items() if key.endswith("/radius")]
        return float(torch.cat(radii).max() if radii else self._fit.window[..., :2].mean(-1).max())

    @property
    def _lacking(self) -> Tensor:
        """[halos]: those that were fitted, but whose DF was not stored."""
        fit = self._fit
        if fit.df_record or fit.freedom is None:
            return torch.zeros_like(fit.converged).view(-1)
        return fit.freedom.reshape(fit._index.shape)[:, self._population] != 0
