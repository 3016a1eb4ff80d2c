"""What a fit keeps of its tables and its model, so that it can be reported and indexed alone."""

from dataclasses import replace

import torch

from torchhalo.inference.problem import Problem
from torchhalo.observe.selection.windows import Flag
from torchhalo.results.fit import Fit

_MOST_NAMED = 100


def with_setup(fit: Fit, problem: Problem) -> Fit:
    own = fit.tracer_flags.split([len(table) for table in problem.tables])
    tables = [
        {
            "frame": table.frame,
            "roles": list(table.columns),
            "columns": [list(column) for column in table.origin.columns],
            "notes": list(table.origin.notes),
            "automatic": population.automatic,
            "outliers": table.describe(flags & Flag.OUTLIER > 0)[:_MOST_NAMED],
            "with_lmc": table.describe(flags & Flag.LMC_MEMBER > 0),
        }
        for table, population, flags in zip(problem.tables, problem.populations, own, strict=True)
    ]
    effects = [list(row) for effect in problem.effects for row in effect.describe()]
    fit = replace(fit, settings={**fit.settings, "tables": tables, "effects": effects})
    halos = [table.halo for table in problem.tables]
    if len(halos) > 1:
        places = [torch.full_like(halo, k, dtype=torch.int16) for k, halo in enumerate(halos)]
        fit = replace(fit, tracer_population=torch.cat(places))
    return fit if fit.labels is None else replace(fit, tracer_halo=torch.cat(halos).int())
