"""A free DF as it was fitted: plain tensors that can be stored, and ln f from them."""

from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.df.relaxed.basis import Extent, OrbitScales, prior_widths
from torchhalo.df.relaxed.sightlines.basis import WIDTHS, OrbitSizes, beyond_window
from torchhalo.observe.freedom import Freedom
from torchhalo.physics.halo import Halo

#: The coefficients of either basis are padded with zeros to [functions of L, functions of E].
#: The last column holds that of the density beyond a projected window.
SHAPE = (4, 9)


@dataclass(frozen=True)
class FittedDF:
    """One population's. Each field has a first dimension of halos, unless it is of one halo.

    For halo parameters p (lg M200, lg c and the profile's own), the coefficients are normal about
    `coefficients + response @ (p - best p)`, with the covariance `factor @ factor.T`.
    """

    coefficients: Tensor  # [36]
    response: Tensor  # [36, halo parameters]
    factor: Tensor  # [36, 36]
    extent: Tensor  # [6]: the fields of `Extent`, which fix the basis
    by_size: Tensor  # whether the basis is `OrbitSizes`, and not `OrbitScales`

    def drawn(self, offset: Tensor, normal: Tensor) -> Tensor:
        """Coefficients [..., 36], for p - best p [..., halo parameters] and normals [..., 36]."""
        moved = self.response @ offset[..., None] + self.factor @ normal[..., None]
        return self.coefficients + moved[..., 0]

    def log_f(self, halo: Halo, coefficients: Tensor, energy: Tensor, momentum2: Tensor) -> Tensor:
        """ln f of one halo's tracers, up to a constant. It is in float64.

        The halo's tensors are [...], and the coefficients [..., 36]. The energy, `halo.potential`
        plus v^2 / 2, and L^2 both broadcast to [..., any, any], in kpc and km/s.
        """
        extent = Extent(*self.extent.double().unbind(-1))
        family = OrbitSizes if self.by_size else OrbitScales
        scales = family.of(extent, halo[..., None].potential(family.landmarks(extent)))
        total, outer = scales.of_energy(energy.double())
        matrix = coefficients.double().unflatten(-1, SHAPE)[..., None, None]
        for b, inner in enumerate(
            [torch.ones_like(total), *scales.of_momentum(momentum2.double())]
        ):
            total = total + inner * sum(matrix[..., b, m, :, :] * x for m, x in enumerate(outer))
        return total

    def log_beyond(self, coefficients: Tensor, r: Tensor) -> Tensor:
        """ln of the factor on f at radii [..., any, any], which is 1 inside the window."""
        outer = Extent(*self.extent.double().unbind(-1)).outer
        return coefficients[..., SHAPE[1] - 1, None, None] * beyond_window(r, outer)


def padding(widths: Tensor, by_size: bool, open_ended: bool) -> Tensor:
    """The matrix [36, x] from a likelihood's coefficients, in units of these widths, to a record's.

    It leaves out those of an unknown completeness, which belong to the survey and not to f.
    """
    rows, columns = prior_widths(Freedom.FREE, False, widths, WIDTHS if by_size else None).shape
    columns += open_ended
    each = widths.flatten().diag().view(*widths.shape, -1)[:, :columns]
    each = each[..., widths.flatten() > 0] if by_size else each
    gaps = (0, 0, 0, SHAPE[1] - columns, 0, SHAPE[0] - rows)
    return torch.nn.functional.pad(each, gaps).flatten(0, 1)
