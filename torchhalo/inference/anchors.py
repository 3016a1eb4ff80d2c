"""A loose hold on the halo's shape, for a climb in which nothing else would keep it.

Wide departures can mimic any concentration or inner slope. With no prior on those, the peak would
run far from where the true prior on departures puts it, and the Gaussian about it would be no guide
there. So they are anchored for the climb, and the anchor is then taken out of that Gaussian.
"""

from dataclasses import dataclass, replace

from torch import Tensor

from torchhalo.inference.problem import Chunk
from torchhalo.numerics.mixtures import Gaussians
from torchhalo.observe.effect import Effect, Values
from torchhalo.templates.info import MassConcentration

_LOOSE = 3.0  # times an anchor's width: what stands in for a parameter's bounds afterwards


@dataclass(frozen=True)
class Anchors(Effect):
    held: tuple[tuple[int, str, float, float], ...]  # each one's place, name, centre and width

    @classmethod
    def of(cls, chunk: Chunk) -> "Anchors":
        posterior = chunk.posterior
        if not any(selected.options.reshaped for selected in chunk.selected):
            return cls(())
        own = posterior.parameters[: 2 + len(posterior.mass_model.parameters)]
        found = [(k, p.name, p.start, p.scale / 2) for k, p in enumerate(own)][2:]
        if not any(isinstance(prior, MassConcentration) for prior in posterior.priors):
            found.append((1, own[1].name, MassConcentration().lg_c, own[1].scale / 2))
        return cls(tuple(found))

    def on(self, chunk: Chunk) -> Chunk:
        effects = (*chunk.posterior.effects, self)
        return replace(chunk, posterior=replace(chunk.posterior, effects=effects))

    def log_prior(self, values: Values) -> Tensor | float:
        return sum(((values[name] - at) / width) ** 2 * -0.5 for _, name, at, width in self.held)

    def released(self, peak: Gaussians) -> Gaussians:
        for k, _, centre, width in self.held:
            column, offset = peak.covariance[..., k], (peak.mean[..., k] - centre) / width
            before, slope = column[..., k].clamp(min=1e-12).reciprocal(), offset / width
            after = (before - width**-2).clamp(min=0) + (_LOOSE * width) ** -2
            along = column * before[..., None]
            added = (1 / after - 1 / before)[..., None, None]
            peak = Gaussians(
                peak.log_weight + (offset**2 + slope**2 / after + (before / after).log()) / 2,
                peak.mean + along * (slope / after)[..., None],
                peak.covariance + added * along[..., None] * along[..., None, :],
            )
        return peak
