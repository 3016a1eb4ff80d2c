"""How a fitted DF spreads tracers over the radii that the survey could see."""

from dataclasses import replace

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator

from torchhalo.inference.checks.template import flat_data, with_radii
from torchhalo.inference.problem import Problem
from torchhalo.observe.freedom import Freedom
from torchhalo.results.at_fit import chunks_at
from torchhalo.results.fit import Fit


@torch.no_grad()
def share_inside(
    problem: Problem, fit: Fit, population: int, radii: np.ndarray, rigid: bool = False
) -> np.ndarray:
    """The share of one halo's tracers expected inside each radius in kpc, projected if they are.

    With `rigid` it is that of the population's template, in the same fitted halo.
    """
    if rigid:  # alone, and without the effects that only a default fit has
        template = fit.templates[int(fit._index[0, population])]
        tables = [problem.tables[population]]
        populations = [problem.populations[population].following(template, Freedom.RIGID)]
        problem = replace(problem, tables=tables, populations=populations, choice=None, rigid=True)
        chunk, population = problem.whole(), 0
        found = dict(zip(fit.names, fit.params.detach().view(-1, 1), strict=True))
        values = {**chunk.guess, **{name: x.to(chunk.start) for name, x in found.items()}}
    else:
        chunk, x, _ = next(chunks_at(problem, fit))
        values = dict(chunk.posterior.named(x))
    likelihood, sample = chunk.posterior.likelihoods[population], chunk.selected[population]
    nodes = with_radii(likelihood.normalizer)
    share = likelihood.node_weights(values)(nodes).softmax(-1)
    log_r = flat_data(nodes, likelihood.host_state(values))["log_r"].expand_as(share)
    ends = np.log([max(float(sample.limit("rmin").min()), 1e-6), float(sample.limit("rmax").max())])
    rows = (x.double().numpy(force=True) for x in (log_r, share))
    at = np.log(radii).clip(*ends)
    curves = [_cumulative(knots, weight, ends)(at) for knots, weight in zip(*rows, strict=True)]
    return np.average(curves, 0, nodes.per_row["count"].numpy(force=True))


def _cumulative(log_r: np.ndarray, share: np.ndarray, ends: np.ndarray) -> PchipInterpolator:
    """At a Gauss node, the integral is close to the weights below it and half of its own."""
    knots, index = np.unique(log_r.round(5), return_inverse=True)
    weight = np.bincount(index, share)
    inside = (knots > ends[0]) & (knots < ends[1])
    below = (weight.cumsum() - weight / 2)[inside]
    return PchipInterpolator([ends[0], *knots[inside], ends[1]], [0, *below, 1])
