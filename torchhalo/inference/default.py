"""A fit that is not rigid: each halo has one DF for each population, and is solved once."""

import torch

from torchhalo.inference.choice import from_columns
from torchhalo.inference.findings import Findings, examine
from torchhalo.inference.problem import Problem
from torchhalo.inference.solution import solve
from torchhalo.observe.freedom import Freedom
from torchhalo.observe.likelihood import Evaluator
from torchhalo.progress import progress_bar


def fit_default(
    problem: Problem, compiled: Evaluator | None = None, progress: bool = False
) -> Findings:
    choice = from_columns(problem.tables, problem.populations, problem.options, rigid=False)[0]
    findings, traced = Findings(problem, choice), []
    with progress_bar("Fitting", problem.n_halos, progress) as advance:
        for chunk in problem.choosing(choice).chunks():
            solution = solve(chunk, compiled)
            findings.keep(solution, examine(solution))
            traced += [(chunk.halos, solution.best.x)] * solution.best.x.requires_grad
            advance(len(chunk.posterior.n_tracers))
    found = findings.per_halo
    for halos, x in traced:
        change = torch.zeros_like(found["params"])
        change[halos] = (x - x.detach()).nan_to_num()
        found["params"] = found["params"] + change
    findings.choice = choice.with_freedom(Freedom.RELAXED, ~found["described"])
    return findings
