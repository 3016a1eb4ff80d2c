"""Fit a problem, and gather what was found into a `Fit`."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.df.relaxed.likelihood import MASS_OFFSET
from torchhalo.errors import warn
from torchhalo.inference.checks.neighbours import neighbour_faults
from torchhalo.inference.choice import Choice
from torchhalo.inference.default import fit_default
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.problem import Problem
from torchhalo.inference.record import joined
from torchhalo.inference.rigid import fit_rigid
from torchhalo.inference.sharing import Team, together
from torchhalo.observe.likelihood import Evaluator
from torchhalo.results.faults import halo_faults
from torchhalo.results.fit import Fit, split_hidden
from torchhalo.results.warnings import fit_notices
from torchhalo.templates.info import Scatter


def fit_halos(
    problem: Problem,
    settings: Mapping[str, Any],
    compiled: Evaluator | None,
    progress: bool,
    team: Team | None = None,
) -> Fit:
    method = fit_rigid if problem.rigid else fit_default
    if team is None or team.size == 1:
        findings = method(problem, compiled, progress)
    else:
        findings = together(lambda part: method(part, compiled, progress), problem, team)
    per_halo, choice = findings.per_halo, findings.choice.compact()
    if not per_halo["n_tracers"].any():
        raise problem.nothing_inside()
    per_tracer = _join_populations(problem, findings.per_tracer)
    if "added_variance" in per_halo:
        scatter, own_scatter = _scatters(per_halo.pop("added_variance"))
    else:
        added = per_halo["added_covariance"][:, :2, :2]
        scatter, own_scatter = _scatters(added.diagonal(dim1=1, dim2=2).clamp(min=0))
        scatter = scatter or Scatter(0.0, 0.0)
    doubt = per_halo.pop("doubt")
    per_halo |= {"template_index": choice.index, "freedom": choice.freedom}
    per_halo |= (
        {} if own_scatter is None else {"halo_scatter": own_scatter.to(per_halo["log_prob"])}
    )

    fields: dict[str, Any] = {
        name: x[0] if problem.labels is None else x for name, x in per_halo.items()
    }
    fields |= split_hidden(problem.parameters, fields["params"], fields["covariance"])
    reported = [name for name in fields if name.startswith("reported/")]
    fields["marginalized"] |= {name.partition("/")[2]: fields.pop(name) for name in reported}
    fields["marginalized"] = {
        k: x for k, x in fields["marginalized"].items() if MASS_OFFSET not in k
    }
    fields |= per_tracer
    fit = Fit(
        **fields,
        names=shown_names(problem.parameters),
        units={p.name: p.unit for p in problem.parameters if p.unit},
        labels=problem.labels,
        faults=halo_faults(problem.tables, fields["tracer_kind"], fields["n_tracers"], doubt),
        cosmology=problem.cosmology.map(lambda z: z[0] if problem.labels is None else z),
        profile=problem.options.mass_model.profile,
        baryons=problem.options.mass_model.baryons,
        definitions=() if problem.options.mass_model.baryons is None else ("200c",),
        scatter=scatter,
        templates=choice.templates,
        df_record=joined(findings.dfs, problem.n_halos, len(problem.tables)),
        settings=_as_chosen(settings, problem, choice),
    )
    if "survey_density" in problem.tables[0] and fit.labels is not None:
        fit = _among_neighbours(fit, problem.tables[0])
    with torch.no_grad():
        notices = tuple(fit_notices(fit, problem, findings.from_data))
    for notice in notices:
        warn(notice)
    return replace(fit, warnings=notices)


def _among_neighbours(fit: Fit, tracers: Tracers) -> Fit:
    """The one verdict that depends on the other hosts in a batch."""
    assert fit.measured is not None
    offset = fit.marginalized.get("v_offset", 0 * fit.lg_m200)
    fitted = {"lg_m200": fit.lg_m200, "v_offset": offset, "measured": fit.measured.clone()}
    fitted |= {"rmin": fit.window[:, 0, 0], "rmax": fit.window[:, 0, 1]}
    is_complete = "Completeness" not in str(fit.settings["selections"][0])
    found = neighbour_faults(tracers, fit.cosmology, fitted, is_complete)
    fitted["measured"][list(found)] = False
    faults = {k: f"the mass is not measured: {cause}" for k, cause in found.items()}
    return replace(fit, measured=fitted["measured"], faults={**fit.faults, **faults})


def _scatters(variance: Tensor) -> tuple[Scatter | None, Tensor | None]:
    """That of a typical halo; and each one's [halos, 2], if they differ."""
    if variance.isnan().all():
        return None, None
    each = variance.nan_to_num().sqrt()
    usual = each.median(0).values
    return Scatter(*usual.tolist()), None if torch.allclose(each, usual) else each


def _as_chosen(settings: Mapping[str, Any], problem: Problem, choice: Choice) -> dict[str, Any]:
    """The templates that were used, with the relation that the prior "mc" took from each."""
    own = problem.populations[0].template.info.concentration
    used = [choice.templates[k].info.concentration for k in choice.index[:, 0].unique().tolist()]
    relations = " or ".join(dict.fromkeys(map(repr, used)))
    pairs = zip(problem.priors, settings["priors"], strict=True)
    return {
        **settings,
        "templates": [one.info.name for one in choice.templates],
        "priors": [relations if prior is own else text for prior, text in pairs],
    }


def _join_populations(problem: Problem, parts: list[dict[str, Tensor]]) -> dict[str, Tensor]:
    if len(parts) == 1:
        return parts[0]
    if any("effective_draws" in part for part in parts):
        for part, table in zip(parts, problem.tables, strict=True):
            part.setdefault("effective_draws", table.get("effective_draws"))
    return {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
