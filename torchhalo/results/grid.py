"""The posterior of (lg M, lg c) on a grid, and the intervals that follow from it."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import interpolate

from torchhalo.errors import InputError
from torchhalo.inference.grid import grid_tensors, trapezoid_weights
from torchhalo.inference.problem import Problem
from torchhalo.numerics.statistics import weighted_quantiles
from torchhalo.physics.baryons import Baryons
from torchhalo.physics.cosmology import Cosmology
from torchhalo.physics.halo import Halo
from torchhalo.physics.mass_model import MassModel
from torchhalo.physics.nfw import NFW
from torchhalo.physics.profile import Profile
from torchhalo.results.masses import Band, as_radii


@dataclass(frozen=True, eq=False, repr=False)
class PosteriorGrid:
    """The posterior of (lg M200, lg c), from `HaloModel.posterior_grid`.

    It holds the total uncertainty, but for a rigid model the statistical one alone.
    In a batch, tensors gain a first dimension of halos.

    Attributes:
        lg_m200: the points of the first axis, lg of Msun, [size].
        lg_c: those of the second, [size].
        log_prob: ln of the normalised density at `lg_m200[i]` and `lg_c[j]`, [size, size].
        cosmology: the model's.
        profile: the model's.
        baryons: the model's, if it has any.
        weighted_draws: if the profile has parameters, a weight and then the halo's parameters for
            each of some draws, [draws, 1 + parameters].
        has_scatter: whether it includes what no data can show.

    Example:
        >>> round(float(grid.probability.sum()), 6)
        1.0
    """

    lg_m200: Tensor
    lg_c: Tensor
    log_prob: Tensor
    cosmology: Cosmology
    profile: Profile = field(default_factory=NFW)
    baryons: Baryons | None = None
    # If the profile has parameters: [..., draws, a weight and then the halo's parameters].
    weighted_draws: Tensor | None = None
    has_scatter: bool = False

    @property
    def maximum(self) -> Tensor:
        """(lg M, lg c) of the highest point, [..., 2]."""
        best, size = self.log_prob.flatten(-2).argmax(-1, keepdim=True), self.lg_c.shape[-1]
        return torch.cat(
            [self.lg_m200.gather(-1, best // size), self.lg_c.gather(-1, best % size)], -1
        )

    @property
    def probability(self) -> Tensor:
        """The probability that each point stands for. They sum to 1."""
        return (
            self.log_prob.exp()
            * trapezoid_weights(self.lg_m200)[..., None]
            * trapezoid_weights(self.lg_c)[..., None, :]
        )

    def marginal(self, name: str) -> Tensor:
        """The density of one parameter at its grid points, per dex, [..., size].

        Args:
            name: "lg_m200" or "lg_c".

        Example:
            >>> grid.marginal("lg_c").shape
            torch.Size([41])
        """
        return self.probability.sum(-1 if name == "lg_m200" else -2) / trapezoid_weights(
            self._axis(name)
        )

    def interval(self, name: str, level: float = 0.6827) -> Band:
        """One parameter's (low, centre, high): its median, inside a central interval.

        Args:
            name: "lg_m200" or "lg_c".
            level: the probability that the central interval holds.

        Example:
            >>> low, median, high = grid.interval("lg_m200", 0.95)
            >>> print(f"{low:.1f} to {high:.1f}")
            11.9 to 12.1
        """
        axis, density = self._axis(name), self.marginal(name)
        # Finer cells, because the trapezoid rule alone would widen the interval.
        fine = [_refined(x, 16) for x in (axis, density.clamp(min=1e-30).log())]
        return _central(fine[0], fine[1].exp() * trapezoid_weights(fine[0]), level)

    def enclosed_mass_band(self, r: Any, level: float = 0.6827) -> Band:
        """(low, centre, high) of M(<r) in Msun, with the shape of the batch followed by that of r.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            level: the probability that the central interval holds.

        Example:
            >>> grid.enclosed_mass_band([50, 100]).high.shape
            torch.Size([2])
        """
        return self._band(Halo.enclosed_mass, r, level)

    def density_band(self, r: Any, level: float = 0.6827) -> Band:
        """The same for the density, in Msun / kpc^3.

        Args:
            r: radii in kpc, of any shape, or a quantity.
            level: the probability that the central interval holds.

        Example:
            >>> grid.density_band([50, 100]).low.shape
            torch.Size([2])
        """
        return self._band(Halo.density, r, level)

    def _axis(self, name: str) -> Tensor:
        if name not in ("lg_m200", "lg_c"):
            raise InputError(f"a grid has the axes lg_m200 and lg_c, not {name!r}.")
        return self.lg_m200 if name == "lg_m200" else self.lg_c

    def _band(self, profile: Callable[[Halo, Tensor], Tensor], r: Any, level: float) -> Band:
        r = as_radii(r, self.log_prob)
        if self.weighted_draws is None:
            mesh = torch.broadcast_tensors(self.lg_m200[..., None], self.lg_c[..., None, :])
            weight, params = self.probability.flatten(-2), torch.stack(mesh, -1).flatten(-3, -2)
        else:
            weight, params = self.weighted_draws[..., 0], self.weighted_draws[..., 1:]
        model = MassModel(self.cosmology, self.profile, self.baryons)
        halo = model.map(lambda redshift: redshift[..., None, None]).at(params[..., None, :, :])
        values = profile(halo, r.reshape(-1, 1))
        band = _central(values, weight[..., None, :].expand_as(values), level)
        return Band(*(end.reshape(self.lg_c.shape[:-1] + r.shape) for end in band))


def posterior_grid(problem: Problem, size: int) -> PosteriorGrid:
    lg_m200, lg_c, log_prob, *draws = grid_tensors(problem, size)
    cosmology = problem.cosmology.map(lambda z: z[0] if problem.labels is None else z)
    model, weighted = problem.options.mass_model, draws[0] if draws else None
    axes, has_scatter = (lg_m200, lg_c, log_prob), not problem.is_rigid
    return PosteriorGrid(*axes, cosmology, model.profile, model.baryons, weighted, has_scatter)


def _refined(values: Tensor, factor: int) -> Tensor:
    size = (values.shape[-1] - 1) * factor + 1
    rows = values.reshape(-1, 1, values.shape[-1])
    fine = interpolate(rows, size, mode="linear", align_corners=True)
    return fine.reshape(*values.shape[:-1], size)


def _central(values: Tensor, weights: Tensor, level: float) -> Band:
    if not 0 < level < 1:
        raise InputError(f"level must lie between 0 and 1, not {level:g}.")
    return Band(*weighted_quantiles(values, weights, (0.5 - level / 2, 0.5, 0.5 + level / 2)))
