"""Mock halos whose kinds, departures and centres are drawn from the default fit's own prior."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchhalo.df.kinds import SPEED_PER_DEX, log_satellite_odds, log_shares, satellites_in
from torchhalo.df.stretch import OUTLIER_SPEED, OUTLIERS
from torchhalo.df.stretched import StretchedDF
from torchhalo.effects.moving_centre import CENTRE_WIDTH
from torchhalo.effects.moving_centre import NAMES as CENTRE
from torchhalo.observe.selection.parts import Selection
from torchhalo.physics.halo import Halo
from torchhalo.templates.sampling import sample_scaled
from torchhalo.templates.trends import Trends, rho_of, trends_of

_CELLS, _ROUNDS = 192, 12  # in radius, and of the search for the mean radius
_FASTEST = 5e4  # km/s: a Cauchy tail would pass the speed of light
_INNERMOST = 1e-3  # of the outer radius, for a window that starts at zero


@dataclass(frozen=True)
class Departed:
    """Each halo's DF. All tensors are [halos, ...], in float64 on the CPU."""

    df: StretchedDF
    log_radius: Tensor  # the pivot, which is the tracers' geometric mean radius
    numbers: Tensor  # [halos, 5]: the tracers' own

    @classmethod
    def of(
        cls,
        df: StretchedDF,
        halo: Halo,
        window: tuple[Tensor, Tensor],
        selection: Selection,
        scatter: Tensor,
        generator: torch.Generator,
    ) -> "Departed":
        """`scatter` is what no data can show, in dex."""
        zero, depth = torch.zeros_like(halo.lg_m200), df.stretch.depth
        log_r = _cells(*window)[0]
        log_found = selection.fraction(log_r.exp()).log()

        def place(log_radius: Tensor) -> dict[str, Tensor]:
            return {"log_radius": log_radius, "length_offset": zero, "speed_offset": zero}

        def settled(numbers_at: Callable[[Tensor], Tensor]) -> "Departed":
            """The prior holds about the mean radius, which itself follows from the draw."""
            log_radius = log_r[:, -_CELLS // 3]
            for _ in range(_ROUNDS):
                share = cls(df, log_radius, numbers_at(log_radius))._log_shells(log_r) + log_found
                log_radius = log_radius.lerp((share.softmax(1) * log_r).sum(1), 0.7)
            return cls(df, log_radius, numbers_at(log_radius))

        usual = settled(lambda at: satellites_in(halo, place(at), df.template, depth))
        odds = log_satellite_odds(
            usual.log_radius, usual.numbers[:, 0], halo.lg_m200, halo.cosmology
        )
        families = df.families
        shares = torch.cat(log_shares(families, odds), 1).exp()
        component = torch.multinomial(shares, 1, generator=generator)[:, 0]
        means, covariances = (
            torch.cat([getattr(family, name).like(zero) for family in families])[component]
            for name in ("means", "covariances")
        )
        normal = torch.randn(len(zero), 6, generator=generator, dtype=zero.dtype)
        drawn = means + (torch.linalg.cholesky(covariances) @ normal[:, :5, None])[..., 0]
        drawn[:, 0] += SPEED_PER_DEX * scatter * normal[:, 5]
        steady = component >= len(shares.T) - len(families[-1].kinds)

        def numbers_at(log_radius: Tensor) -> Tensor:
            expected = [
                x.features(halo, place(log_radius)) @ x.loading.like(zero).T for x in families
            ]
            return drawn + expected[-1].where(steady[:, None], expected[0])

        return settled(numbers_at)

    def centres(self, generator: torch.Generator) -> dict[str, Tensor]:
        """The velocity of each halo's rest frame, [halos], from the default prior."""
        normal = torch.randn(3, len(self.numbers), generator=generator, dtype=self.numbers.dtype)
        return dict(zip(CENTRE, CENTRE_WIDTH * self.numbers[:, 0].exp() * normal, strict=True))

    def draw(
        self, place: Tensor, low: Tensor, high: Tensor, generator: torch.Generator
    ) -> tuple[Tensor, Tensor, Tensor]:
        """r, v_r and v_t of a tracer of each halo in `place`. In projection: R, v_los and zero.

        Radii span the limits of all of a halo's rows, so some lie outside their own.
        """
        halos, index = place.unique(return_inverse=True)
        own = Departed(self.df, self.log_radius[halos], self.numbers[halos])
        ends = (
            low.new_zeros(len(halos)).scatter_reduce(0, index, x, end, include_self=False)
            for x, end in ((low, "amin"), (high, "amax"))
        )
        log_r, width = _cells(*ends)
        below = own._log_shells(log_r).softmax(1).cumsum(1) + torch.arange(len(halos))[:, None]
        lot, within, wild = torch.rand(3, len(place), generator=generator, dtype=low.dtype)
        cell = torch.searchsorted(below.flatten(), index + lot)
        cell = cell.clamp(_CELLS * index, _CELLS * index + _CELLS - 1)
        log_r = log_r.flatten()[cell] + (within - 0.5) * width[index]

        trends, numbers = self._trends, self.numbers[place]
        offset = log_r - self.log_radius[place]
        shift, slope, stretch = (numbers[:, :3] - numbers.new_tensor(trends.at_pivot[:3])).T
        speed, log_x = (shift + slope * rho_of(offset)).exp(), offset + trends.log_pivot
        normal = torch.randn(4, len(place), generator=generator, dtype=low.dtype)
        if (depth := self.df.stretch.depth) is not None:
            dispersion = (self.df.template.moments(depth).log_variance(0 * log_x, log_x) / 2).exp()
            return log_r.exp(), speed * dispersion * normal[0], torch.zeros_like(speed)
        _, v_r, v_t = sample_scaled(self.df.template, log_x.exp(), (log_x + 1e-4).exp(), generator)
        v_r, v_t = v_r * speed * (2 * stretch / 3).exp(), v_t * speed * (-stretch / 3).exp()
        cauchy = OUTLIER_SPEED * numbers[:, 0].exp() * normal[:3] / normal[3].abs()
        cauchy = cauchy.clamp(-_FASTEST, _FASTEST)
        usual = wild > OUTLIERS
        return log_r.exp(), v_r.where(usual, cauchy[0]), v_t.where(usual, cauchy[1:].norm(dim=0))

    @property
    def _trends(self) -> Trends:
        return trends_of(self.df.template, self.df.stretch.depth)

    def _log_shells(self, log_r: Tensor) -> Tensor:
        """ln of the tracers for each unit of ln r, [halos, radii], up to a constant."""
        trends, template, depth = self._trends, self.df.template, self.df.stretch.depth
        offset = log_r - self.log_radius[:, None]
        tilt, curve = (self.numbers[:, 3:] - log_r.new_tensor(trends.at_pivot[3:])).T[..., None]
        log_x, rho = offset + trends.log_pivot, rho_of(offset)
        if depth is None:
            shells = template.marginals.density(log_x) + 3 * log_x
        else:
            shells = template.moments(depth).log_surface(0 * log_x, log_x) + 2 * log_x
        return shells + (tilt + curve * rho) * rho


def _cells(low: Tensor, high: Tensor) -> tuple[Tensor, Tensor]:
    """Their middles in ln r, [halos, cells], and their width."""
    start = low.maximum(_INNERMOST * high).log()
    width = (high.log() - start) / _CELLS
    return start[:, None] + width[:, None] * (torch.arange(_CELLS) + 0.5), width
