"""A template's own five numbers about any radius: what its tracers there would look like.

They are ln of the dispersion, its slope in rho, ln of the radial over the tangential dispersion,
and the slope and curvature in rho of ln(density). Seen in projection, the third is zero.
"""

import math
import weakref
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.devices import Constant
from torchhalo.numerics.untraced import untraced
from torchhalo.templates.base import Template
from torchhalo.templates.velocities import velocity_moments

#: The geometric mean radius of satellites in R200: in space, and in projection.
USUAL_RADIUS = {False: 0.45, True: 0.35}
_CORE = 0.2  # of the pivot: rho levels off inside it
_WINDOW = (-1.1, 0.75)  # a usual sample's range in ln r about its mean, over which trends are found
_RANGE, _BEND, _DEGREE = (-5.0, 1.5), 2.0, 7  # of the polynomials that hold them, in ln r
_KEPT: weakref.WeakKeyDictionary[object, dict[tuple, "Trends"]] = weakref.WeakKeyDictionary()


def rho_of(log_ratio: Tensor) -> Tensor:
    """ln(r / pivot), softened at the centre, from that logarithm itself. It takes jets."""
    return ((log_ratio * 2.0).exp() + _CORE**2).log() * 0.5


@dataclass(frozen=True)
class Trends:
    log_pivot: float  # ln of the usual mean radius, in the template's unit of length
    at_pivot: tuple[float, ...]
    _coefficients: Constant  # [basis, 5]

    def __call__(self, log_x: Tensor) -> Tensor:
        """[..., 5] about the radii ln x, in the template's units."""
        return _basis(log_x - self.log_pivot) @ self._coefficients.like(log_x)


def trends_of(template: Template, depth: float | None) -> Trends:
    """In space, or in projection through a `depth` in R200."""
    kept, key = _KEPT.setdefault(template.marginals, {}), (template.info.typical_r200, depth)
    if key not in kept:
        kept[key] = _tabulate(template, depth)
    return kept[key]


def _basis(offset: Tensor) -> Tensor:
    """Polynomials that level off, and a line, so that trends go on as power laws."""
    bounded = offset * (offset * offset + _BEND**2).rsqrt()
    powers = [torch.ones_like(offset), bounded]
    while len(powers) <= _DEGREE:
        powers.append(powers[-1] * bounded)
    return torch.stack([*powers, offset]).movedim(0, -1)


@untraced
def _tabulate(template: Template, depth: float | None) -> Trends:
    log_pivot = math.log(USUAL_RADIUS[depth is not None] * template.info.typical_r200)
    offset = torch.linspace(*_RANGE, 131, dtype=torch.float64)
    about = torch.linspace(*_WINDOW, 40, dtype=torch.float64)
    log_x = log_pivot + offset + about[:, None]
    if depth is None:
        # Mean speeds, which a template's far tails hardly move, as the dispersions of a Gaussian.
        radial = velocity_moments(template, "v_r", log_x)[0].log() + math.log(math.pi / 2) / 2
        across = velocity_moments(template, "v_t", log_x)[0].log() - math.log(math.pi / 2) / 2
        speed, stretch = (radial + 2 * across) / 3, radial - across
        density = template.marginals.density(log_x)
    else:
        moments, untilted = template.moments(depth), torch.zeros_like(log_x)
        speed, stretch = moments.log_variance(untilted, log_x) / 2, untilted
        density = moments.log_surface(untilted, log_x)
    powers = rho_of(about)[:, None] ** torch.arange(3)
    line, parabola = powers[:, :2].pinverse() @ speed, powers.pinverse() @ density
    found = torch.stack([*line, stretch.mean(0), *parabola[1:]], 1)
    coefficients = _basis(offset).pinverse() @ found
    return Trends(log_pivot, tuple(coefficients[0].tolist()), Constant(coefficients.tolist()))
