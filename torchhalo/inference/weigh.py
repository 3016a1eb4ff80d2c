"""The default fit: the posterior over all DFs, and the flags that are read off it."""

import torch

from torchhalo.inference.averaging import Average
from torchhalo.inference.branches import averages, branches, from_columns
from torchhalo.inference.checks.measured import WIDEST_ERROR
from torchhalo.inference.findings import Findings, examine
from torchhalo.inference.problem import Problem
from torchhalo.inference.record import unless_negligible
from torchhalo.numerics.newton import box_of
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.templates.departures import Component

_UNLIKE = 2 / 3  # the probability from which tracers are flagged as unlike their template


def weigh(problem: Problem, compiled: Evaluator | None = None, progress: bool = False) -> Findings:
    asked = from_columns(problem)[0]
    findings, average = Findings(problem, asked), Average(problem)
    found = findings.per_halo
    highest = problem.tables[0].get("r").new_full((problem.n_halos,), -torch.inf)
    mixed = torch.zeros_like(highest, dtype=torch.bool)  # whether a free DF was tried
    for branch in branches(problem, compiled, progress):
        peak, halos = branch.peak, branch.peak.chunk.halos
        own, wins = examine(peak), branch.log_weight > highest[halos]
        highest[halos] = highest[halos].maximum(branch.log_weight.detach())
        free = (branch.choice.freedom[halos] == Freedom.FREE) & branch.foreign
        mixed[halos] |= free.any(1)
        average.add(
            branch,
            added_variance=own["added_variance"],
            free=free,
            unlike=branch.foreign | ~own["described"],
            unusual=peak.share_of(Component.UNUSUAL, Component.ANISOTROPIC) * ~branch.foreign,
            incomplete=peak.share_of(Component.THINNED, Component.TRUNCATED),
        )
        if branch.foreign.any() and "departures" in found:  # they are from the template asked for
            own["departures"] = found["departures"][halos].where(
                branch.foreign[..., None], own["departures"]
            )
        if branch.foreign.any() and not free.any():  # the range is the named template's too
            own["in_range"] = found["in_range"][halos]
        findings.keep(peak.chunk, own, wins, unless_negligible(branch.log_weight, highest[halos]))
        taken = torch.zeros_like(highest, dtype=torch.bool)
        taken[halos] = wins
        if not branch.foreign.any():
            findings.choice = findings.choice.with_templates_of(branch.choice, taken)

    if not averages(problem) and not mixed.any():
        found["params"] = average.only()
    else:
        sound = found["converged"] & (mixed | averages(problem))
        x, covariance, log_prob = average.estimate()
        known = found["covariance"].isfinite() & sound[:, None, None]
        found["params"] = x.where(sound[:, None], found["params"])
        found["covariance"] = covariance.detach().where(known, found["covariance"])
        found["log_prob"] = log_prob.detach().where(sound, found["log_prob"])
        lower, upper, _ = box_of(problem.parameters, x)
        found["at_bound"] = ((found["params"] <= lower) | (found["params"] >= upper)).any(-1)
        found["measured"] &= found["covariance"][:, 0, 0] < WIDEST_ERROR**2
    with torch.no_grad():
        mean = average.means()
    fitted = (found["n_tracers"] > 0)[:, None]
    unlike, mean["incomplete"] = (
        (mean["unlike"] + mean["unusual"]) * fitted,
        mean["incomplete"] * fitted,
    )
    found["added_variance"], found["p_incomplete"] = mean["added_variance"], mean["incomplete"]
    found["described"], found["p_unlike"] = unlike < _UNLIKE, unlike
    left = ~found["described"] & found["described"].new_tensor(problem.departing)
    choice = findings.choice.with_freedom(Freedom.RELAXED, left)
    findings.choice = choice.with_freedom(
        Freedom.FREE, ~found["described"] & (2 * mean["free"] > unlike)
    )
    return findings
