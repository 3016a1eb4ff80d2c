"""What a fit says about mass: profiles, other definitions, draws and potentials."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from torchhalo.data.tracers import in_unit
from torchhalo.errors import InputError
from torchhalo.inference.parameters import parameters_of
from torchhalo.physics.baryons import Baryons
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.definitions import Definition, sphere
from torchhalo.physics.halo import Halo, Part
from torchhalo.physics.mass_model import MassModel
from torchhalo.physics.profile import Profile

_REDRAWS = 200


class Band(NamedTuple):
    """A central value between the ends of its interval, which holds 68% unless stated."""

    low: Tensor
    centre: Tensor
    high: Tensor


class Mass(NamedTuple):
    """lg of a mass in Msun, lg of its concentration, and its radius in kpc, with their errors."""

    lg_mass: Tensor
    lg_mass_err: Tensor
    lg_mass_err_total: Tensor
    lg_c: Tensor
    lg_c_err: Tensor
    lg_c_err_total: Tensor
    radius: Tensor
    radius_err: Tensor
    radius_err_total: Tensor


class Masses:
    """The methods of `Fit` that follow from its mass model's parameters and their covariance."""

    params: Tensor
    covariance: Tensor
    cosmology: Cosmology
    profile: Profile
    baryons: Baryons | None

    @property
    def mass_model(self) -> MassModel:
        """The cosmology, the profile and the baryons."""
        return MassModel(self.cosmology, self.profile, self.baryons)

    @property
    def halo(self) -> Halo:
        """The best-fitting halo, with any baryons."""
        return self.mass_model.at(self.params)

    def enclosed_mass(self, r: Any, part: Part = "total") -> Tensor:
        """M(<r) in Msun, with the shape of the batch followed by that of r.

        Args:
            r: Radii in kpc, of any shape, or a quantity.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> fit.enclosed_mass([50, 100]).shape
            torch.Size([2])
        """
        return self._along(Halo.enclosed_mass, r, part)(self.params)

    def density(self, r: Any, part: Part = "total") -> Tensor:
        """The density in Msun / kpc^3, shaped as `enclosed_mass`.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> fit.density([50, 100]).shape
            torch.Size([2])
        """
        return self._along(Halo.density, r, part)(self.params)

    def circular_velocity(self, r: Any, part: Part = "total") -> Tensor:
        """sqrt(G M(<r) / r) in km/s, shaped as `enclosed_mass`.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> print(f"{fit.circular_velocity(100):.1e} km/s")
            1.7e+02 km/s
        """
        return self._along(Halo.circular_velocity, r, part)(self.params)

    def enclosed_mass_band(self, r: Any, *, total: bool = False, part: Part = "total") -> Band:
        """`enclosed_mass` with the errors of all the halo's parameters, carried in logarithms.

        Args:
            r: Radii in kpc, of any shape, or a quantity.
            total: Whether to add the halo-to-halo scatter to the statistical error.
            part: "total", or only the "halo", or only the "baryons", which have no error.

        Example:
            >>> low, centre, high = fit.enclosed_mass_band(100, total=True)
            >>> print(f"{low:.0e} to {high:.0e} Msun")
            6e+11 to 7e+11 Msun
        """
        return self._band(self._along(Halo.enclosed_mass, r, part), total)

    def density_band(self, r: Any, *, total: bool = False, part: Part = "total") -> Band:
        """(low, centre, high) of `density`, which hold 68%.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            total: whether to add the halo-to-halo scatter to the statistical error.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> fit.density_band([50, 100]).low.shape
            torch.Size([2])
        """
        return self._band(self._along(Halo.density, r, part), total)

    def circular_velocity_band(self, r: Any, *, total: bool = False, part: Part = "total") -> Band:
        """(low, centre, high) of `circular_velocity`, which hold 68%.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            total: whether to add the halo-to-halo scatter to the statistical error.
            part: "total", or only the "halo", or only the "baryons".

        Example:
            >>> fit.circular_velocity_band([50, 100]).high.shape
            torch.Size([2])
        """
        return self._band(self._along(Halo.circular_velocity, r, part), total)

    def mass(self, definition: str) -> Mass:
        """The whole mass, baryons included, in a sphere of another overdensity.

        Args:
            definition: Such as "500c" or "200m", for a multiple of the critical or the mean
                density, or "vir" for that of Bryan & Norman (1998).

        Returns:
            `lg_mass`, `lg_c` and `radius` in kpc, each also with `_err` and `_err_total`.

        Example:
            >>> print(f"R500c / R200 = {fit.mass('500c').radius / fit.halo.r200:.1f}")
            R500c / R200 = 0.7
        """
        parsed, model = Definition.parse(definition), self.mass_model

        def found(params: Tensor) -> Tensor:
            return torch.stack(sphere(model.at(params), parsed), -1)

        slopes = self._slopes(found)
        columns = found(self.params), *(self._error(slopes, total) for total in (False, True))
        return Mass(*torch.stack(columns, -1).flatten(-2).unbind(-1))

    def draws(self, size: int, *, total: bool = True, seed: int = 0) -> Halo:
        """Halos from the Gaussian that approximates the posterior, cut at the parameters' bounds.

        Args:
            size: How many. The result's tensors are [size], or [size, halos] for a batch.
            total: Whether to include the halo-to-halo scatter.
            seed: The same seed gives the same draws. A halo whose fit has no errors gives NaN.

        Example:
            >>> fit.draws(100).enclosed_mass(50).shape
            torch.Size([100])
        """
        if size < 1:
            raise InputError(f"ask for at least 1 draw, not {size}.")
        best, lower, upper = self._within_bounds()
        factor, failed = torch.linalg.cholesky_ex(self._mass_covariance(total).detach())
        factor = factor.where((failed == 0)[..., None, None], torch.nan)
        generator = torch.Generator().manual_seed(seed)
        drawn = best.expand(size, *best.shape)
        outside = torch.ones_like(drawn[..., :1], dtype=torch.bool)
        for _ in range(_REDRAWS):
            normal = torch.randn(drawn.shape, generator=generator, dtype=best.dtype, device="cpu")
            drawn = (best + (factor @ normal.to(best)[..., None])[..., 0]).where(outside, drawn)
            outside = ((drawn < lower) | (drawn > upper)).any(-1, keepdim=True)
            if not outside.any():
                break
        return self.mass_model.at(drawn.clamp(lower, upper))

    def to_galpy(self, ro: float = 8.0, vo: float = 220.0) -> Any:
        """The best halo, with any baryons, as a spherical galpy potential with physical units on.

        Args:
            ro: galpy's unit of length in kpc. Give the same to any `Orbit`.
            vo: its unit of speed in km/s.

        Example:
            >>> type(fit.to_galpy()).__name__
            'NFWPotential'
        """
        return self.halo.to_galpy(ro, vo)

    def to_gala(self) -> Any:
        """The best halo as a gala potential; see `Halo.to_gala`.

        Example:
            >>> type(fit.to_gala()).__name__
            'NFWPotential'
        """
        return self.halo.to_gala()

    def _mass_covariance(self, total: bool) -> Tensor:
        """That of lg M200, lg c and the profile's parameters."""
        raise NotImplementedError

    def _mass_columns(self, definitions: Sequence[str]) -> dict[str, Tensor]:
        keys = (key for name in definitions for key in mass_keys(name))
        values = (value for name in definitions for value in self.mass(name))
        return dict(zip(keys, values, strict=True))

    def _within_bounds(self) -> tuple[Tensor, Tensor, Tensor]:
        parameters = parameters_of(self.mass_model, ())
        best = self.params.detach()[..., : len(parameters)]
        lower, upper = best.new_tensor([(own.lower, own.upper) for own in parameters]).T
        return best, lower, upper

    def _along(self, method: Callable[..., Tensor], r: Any, part: Part) -> Callable[..., Tensor]:
        r = as_radii(r, self.params)
        cosmology = self.cosmology.map(lambda redshift: redshift[..., *[None] * r.ndim])
        model = MassModel(cosmology, self.profile, self.baryons)
        return lambda params: method(model.at(params[..., *[None] * r.ndim, :]), r, part)

    def _band(self, function: Callable[[Tensor], Tensor], total: bool) -> Band:
        centre = function(self.params)  # it stands even where the errors are NaN
        slopes = self._slopes(function) / centre.where(centre != 0, 1)[..., None]
        factor = self._error(slopes, total).exp()
        return Band(centre / factor, centre, centre * factor)

    @torch.no_grad()
    def _slopes(self, function: Callable[[Tensor], Tensor]) -> Tensor:
        """[batch..., values..., parameters], by differences, which any profile allows."""
        best, lower, upper = self._within_bounds()
        scale = best.new_tensor([own.scale for own in parameters_of(self.mass_model, ())])
        slopes = []
        for step in (scale * torch.finfo(best.dtype).eps ** (1 / 3)).diag():
            high, low = (best + step).minimum(upper), (best - step).maximum(lower)
            rise, run = function(high) - function(low), (high - low).sum(-1)
            slopes.append(rise / run[..., *[None] * (rise.ndim - run.ndim)])
        return torch.stack(slopes, -1)

    def _error(self, slopes: Tensor, total: bool) -> Tensor:
        covariance = self._mass_covariance(total)
        covariance = covariance[..., *[None] * (slopes.ndim - self.params.ndim), :, :]
        return (slopes[..., None] * covariance * slopes[..., None, :]).sum((-2, -1)).sqrt()


def mass_keys(name: str) -> list[str]:
    """The names in tables of the fields of a `Mass`."""
    return [f"{x}{name}{end}" for x in ("lg_m", "lg_c", "r") for end in ("", "_err", "_err_total")]


def as_radii(r: Any, like: Tensor) -> Tensor:
    r = r if isinstance(r, Tensor) else in_unit(r, "kpc", "r")
    r = torch.as_tensor(r, dtype=like.dtype, device=like.device)
    if not (r > 0).all():
        raise InputError("radii must be positive, in kpc.")
    return r
