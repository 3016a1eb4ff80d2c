"""What a report says of the tracers' velocity anisotropy and dispersions."""

from collections.abc import Iterator, Sequence
from typing import TYPE_CHECKING

from torch import Tensor

from torchhalo.text import table

if TYPE_CHECKING:
    from torchhalo.results.df.result import TracerDF
    from torchhalo.results.fit import Fit


def profiles(fit: "Fit", radii: Sequence[float]) -> dict[str, dict[str, Tensor]]:
    """Columns [halos, radii] under each population's JSON key."""
    found = {}
    for k, df in _populations(fit):
        band = (x.reshape(-1, len(radii)) for x in df.anisotropy(radii))
        key = f"anisotropy_{k + 1}" if k else "anisotropy"
        found[key] = dict(zip(("lo", "beta", "hi"), band, strict=True))
    return found


def sections(fit: "Fit", radii: Sequence[float]) -> Iterator[str]:
    """One for each population of a single halo."""
    for k, df in _populations(fit):
        inner, outer, _ = fit.window[k].tolist()
        speeds = (df.dispersion(radii, axis).centre for axis in ("radial", "tangential"))
        rows = [("r [kpc]", "beta", "68%", "sigma_r [km/s]", "sigma_t [km/s]", "")]
        for r, low, beta, high, along, across in zip(
            radii, *df.anisotropy(radii), *speeds, strict=True
        ):
            cells = f"{beta:.2f}", f"{low:.2f} to {high:.2f}", f"{along:.1f}", f"{across:.1f}"
            rows.append((f"{r:g}", *cells, "" if inner <= r <= outer else "extrapolated"))
        title = "Velocity anisotropy, beta = 1 - sigma_t^2 / sigma_r^2"
        title += f", of population {k + 1}" * (len(fit.window) > 1)
        title += ": assumed by the template, not measured" * bool(df.assumed)
        yield f"{title}\n{table(rows, '  ')}"


def _populations(fit: "Fit") -> Iterator[tuple[int, "TracerDF"]]:
    """Those whose DF the fit holds."""
    every = enumerate(map(fit.df.population, range(fit.window.shape[-2])))
    return ((k, df) for k, df in every if not df._lacking.all())
