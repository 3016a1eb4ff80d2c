"""From the starting point to each halo's highest peak."""

from dataclasses import replace

from torch import Tensor

from torchhalo.inference.mean import mean_in_mass
from torchhalo.inference.problem import Chunk
from torchhalo.inference.start import starting_point
from torchhalo.numerics.newton import Maximum, maximize
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.templates.info import MassConcentration

# Further starts where no prior holds c, which may have several maxima.
_OTHER_LG_C = (0.2, 1.6, 2.0)


def find_maximum(
    chunk: Chunk, compiled: Evaluator | None = None, start: Tensor | None = None
) -> Maximum:
    """The MAP of each halo; NaN and not converged for a halo with no tracers."""
    posterior = replace(chunk.posterior, compiled=compiled)

    def climb(start: Tensor) -> Maximum:
        lower, upper, scale = posterior.box(start)
        return maximize(posterior, start, lower=lower, upper=upper, scale=scale)

    held = any(isinstance(prior, MassConcentration) for prior in posterior.priors)
    if start is None or not held:  # an earlier DF may have driven c towards a lesser peak
        start = starting_point(chunk.selected, posterior.parameters)
    elif start.isnan().any():
        start = start.where(~start.isnan(), starting_point(chunk.selected, posterior.parameters))
    best = climb(start)
    # Further peaks come from a template's own features, which a DF that may change smooths away.
    rigid = any(
        one.population.freedom == Freedom.RIGID and not one.options.reshaped
        for one in chunk.selected
    )
    if rigid and not held:
        for lg_c in _OTHER_LG_C:
            start = best.x.clone()
            start[:, 1] = lg_c
            other = climb(start)
            wins = other.converged & ((other.value > best.value + 1e-3) | ~best.converged)
            best = other.where(wins, best)
    best = mean_in_mass(best, posterior)
    for effect in posterior.effects:
        best = effect.settle(best, posterior, posterior.parameters)
    return best
