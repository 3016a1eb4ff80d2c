"""The paper's fit: one template for each halo, taken as it is."""

import torch
from torch import Tensor

from torchhalo.inference.checks.template import misfit
from torchhalo.inference.choice import GALAXIES, SUBHALOS, Choice, from_columns
from torchhalo.inference.findings import Findings, examine
from torchhalo.inference.maximum import peak_of, wants_gradient
from torchhalo.inference.problem import Problem
from torchhalo.inference.solution import solve
from torchhalo.observe.likelihood import Evaluator
from torchhalo.progress import progress_bar
from torchhalo.templates.library import load_template

_HEAVIEST_MILKY_WAY = 12.5  # lg M200, above which `galaxies` takes the place of `elvis`
# Where no template is named, others are tried above this misfit or number of tracers, and are taken
# for this gain in ln p. Released masses depend on all four.
_DOUBTED, _RICH = 8.0, 100
_TO_SWITCH, _TO_SWITCH_IF_RICH = 4.0, 2.0


def fit_rigid(
    problem: Problem, compiled: Evaluator | None = None, progress: bool = False
) -> Findings:
    choice, undecided = from_columns(problem.tables, problem.populations, problem.options, True)
    findings = Findings(problem, choice)
    found = findings.per_halo

    def try_instead(name: str, where: Tensor, needed: Tensor | None) -> None:
        other = findings.choice.with_template(load_template(name), where)
        taken = torch.zeros_like(where[:, 0])
        halos = other.differs(findings.choice).any(1) & (found["n_tracers"] > 0)
        for chunk in problem.choosing(other).chunks(halos):
            old = {name: x[chunk.halos] for name, x in found.items()}
            new = examine(solution := solve(chunk, compiled, old["params"]))
            wins = new["converged"] | ~old["converged"]
            if needed is not None:
                wins = new["converged"] & (new["in_range"] | ~old["in_range"])
                wins &= new["log_prob"] - old["log_prob"] > needed[chunk.halos]
            findings.keep(solution, new, wins)
            taken[chunk.halos] = wins
        findings.choice = other.where(taken, findings.choice)

    with torch.no_grad(), progress_bar("Fitting", problem.n_halos, progress) as advance:
        for chunk in problem.choosing(choice).chunks():
            findings.keep(solution := solve(chunk, compiled), examine(solution))
            advance(len(chunk.posterior.n_tracers))
        if undecided.any():
            try_instead(GALAXIES, undecided & (found["params"][:, :1] > _HEAVIEST_MILKY_WAY), None)
            rich = found["n_tracers"] >= _RICH
            doubted = undecided & ((misfit(found["departures"]) > _DOUBTED) | rich[:, None])
            for name in (GALAXIES, SUBHALOS):
                try_instead(name, doubted, torch.where(rich, _TO_SWITCH_IF_RICH, _TO_SWITCH))
    if wants_gradient(problem.tables):
        found["params"] = _following_data(problem, findings.choice, found["params"])
    return findings


def _following_data(problem: Problem, choice: Choice, best: Tensor) -> Tensor:
    moved = best.clone()
    for chunk in problem.choosing(choice).chunks():
        x = peak_of(chunk, start=best[chunk.halos]).x
        moved[chunk.halos] = best[chunk.halos] + (x - x.detach())
    return moved
