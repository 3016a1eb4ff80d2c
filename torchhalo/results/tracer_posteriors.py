"""What the fitted model says about each tracer."""

from collections.abc import Iterator
from dataclasses import replace

import torch
from torch import Tensor

from torchhalo.data.tracers import Tracers
from torchhalo.effects.moving_centre import UsualCentre
from torchhalo.errors import InputError
from torchhalo.inference.parameters import shown_names
from torchhalo.inference.posterior import Posterior
from torchhalo.inference.problem import Chunk, Problem
from torchhalo.numerics import jet
from torchhalo.numerics.lattice import normal_lattice
from torchhalo.numerics.newton import invert, newton_step
from torchhalo.numerics.statistics import thin, weighted_mean_and_std, weighted_quantiles
from torchhalo.observe.densities import from_vectors
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.nodes.face_value import FaceValue, Kind
from torchhalo.observe.nodes.phase_space import Points
from torchhalo.observe.nodes.spatial import spatial_points
from torchhalo.observe.population import Options
from torchhalo.observe.selected import Selected
from torchhalo.observe.selection.windows import Flag
from torchhalo.observe.terms import HostState, Term, safe_log
from torchhalo.physics.apsides import apsides
from torchhalo.physics.halo import Halo
from torchhalo.results.at_fit import chunks_at
from torchhalo.results.fit import Fit

_DISTANCES = ("pericentre", "apocentre", "lmc_approach")
UNITS = {name + end: "kpc" for name in _DISTANCES for end in ("", "_lo", "_hi")}
UNITS |= {"r": "kpc", "r_err": "kpc", "r_proj": "kpc", "v_los": "km/s"} | {
    v + e: "km/s" for v in ("v_r", "v_t") for e in ("", "_err")
}

_PARAMETER_DRAWS = 16
_ORBIT_DRAWS = 2048  # a median is then good to about 3% of the spread
_FOLLOWED_DRAWS = 256  # where each orbit must be integrated
_ROWS_AT_ONCE = 64  # of those with many nodes

Columns = dict[str, Tensor]


@torch.no_grad()
def tracer_posteriors(problem: Problem, fit: Fit) -> Columns:
    """Columns with one entry for each row of the tables, and NaN where a row was cut."""
    sizes = [len(table) for table in problem.tables]
    if sum(sizes) != len(fit.tracer_kind):
        raise InputError(f"this fit was made from {len(fit.tracer_kind)} rows, not {sum(sizes)}.")
    like = problem.tables[0].get("r")
    if shown_names(problem.parameters) != fit.names:
        raise InputError(f"this fit has parameters {fit.names}; use the model that made it.")
    places = torch.arange(sum(sizes), device=like.device).split(sizes)
    columns: Columns = {}
    for chunk, x, spread in chunks_at(problem, fit):
        for k, place in enumerate(places):
            for rows, found in _describe(chunk, k, x, spread):
                for name, values in found.items():
                    if name not in columns:
                        columns[name] = like.new_full((sum(sizes),), torch.nan)
                    columns[name][place[chunk.rows[k]][rows]] = values
    if fit.effective_draws is not None:
        columns["effective_draws"] = fit.effective_draws.to(like)
    return columns


def _describe(
    chunk: Chunk, population: int, params: Tensor, covariance: Tensor
) -> Iterator[tuple[Tensor, Columns]]:
    posterior, sample = chunk.posterior, chunk.selected[population]
    likelihood, selection = posterior.likelihoods[population], sample.population.selection
    if sample.tracers.frame != "projected" and len(sample.tracers):
        draws = posterior.named(_parameter_draws(posterior, params, covariance))
        state, halo = likelihood.host_state(draws), likelihood.host_halos(draws)[0]
        at_nodes, host = likelihood.node_weights(draws), torch.zeros_like(sample.rows)
        for term in likelihood.terms:
            host[term.per_row["row"]] = term.per_row["host"]
        everyone = torch.arange(len(sample.tracers), device=host.device)
        exact = sample.tracers.frame != "heliocentric" and (sample.observed.kind == Kind.FULL).all()
        for some in everyone.split(_ROWS_AT_ONCE * (64 if exact else 1)):
            tracers, observed = sample.tracers.select(some), sample.observed.select(some)
            dispersion = sample.speed_scale[tracers.halo]
            for rows, points in spatial_points(tracers, observed, dispersion, sample.options):
                term = replace(points.term(), effects=likelihood.effects)
                term = term.with_rows(host=host[some[rows]])
                found = selection.fraction(points.r, points.v_r, points.v_t)
                log_weight = at_nodes(term) + safe_log(found)
                # Velocities stay in the table's frame, unless a moving centre was asked for.
                term = replace(term, effects=tuple(e for e in term.effects if e != UsualCentre()))
                columns = _orbits(points, term, log_weight, state, halo)
                columns |= _followed(points, log_weight, draws, tracers.halo[rows], sample.options)
                yield sample.rows[some[rows]], columns
        yield from _left_out(chunk.tables[population], sample, draws)
    if sample.tracers.frame == "projected":
        yield sample.rows, {name: sample.tracers.get(name) for name in ("r_proj", "v_los")}
    for rows, columns in _influence(posterior, likelihood, params, covariance):
        yield sample.rows[rows], columns


def _parameter_draws(posterior: Posterior, params: Tensor, covariance: Tensor) -> Tensor:
    """[draws, halos, parameters] from the Laplace posterior, or the MAP where it has none."""
    factor, failed = torch.linalg.cholesky_ex(covariance.nan_to_num())
    factor = factor.masked_fill(failed[:, None, None] > 0, 0)
    normal = normal_lattice(_PARAMETER_DRAWS, params.shape[-1], 0, params)
    lower, upper, _ = posterior.box(params)
    return (params + (factor @ normal.T).permute(2, 0, 1)).clamp(lower, upper)


def _orbits(
    points: Points, term: Term, log_weight: Tensor, state: HostState, halo: Halo
) -> Columns:
    r, v_r, v_t, host = points.r, points.v_r, points.v_t, term.per_row["host"]
    if points.vectors is not None:
        moved = from_vectors(term.moved(term.host(state), term.data))
        r, v_r = moved["r"], moved["v_r"]
        v_t = moved["momentum2"].clamp(min=0).sqrt() / r
    halo = halo[:, host, None]
    energy, momentum2 = halo.potential(r) + (v_r**2 + v_t**2) / 2, (r * v_t) ** 2

    columns, weight = _kinematics(r, v_r, v_t, log_weight), _pooled(log_weight.softmax(-1))
    energy, momentum2, r = (_pooled(x.expand_as(log_weight)) for x in (energy, momentum2, r))
    p_bound = weighted_mean_and_std((energy < 0).to(weight), weight)[0]
    kept, weight = thin(weight, _ORBIT_DRAWS)  # turning points cost far more than weights
    energy, momentum2, r = (x.gather(-1, kept) for x in (energy, momentum2, r))
    ends = apsides(halo, kept // log_weight.shape[-1], energy, momentum2, r)
    columns |= _intervals(dict(zip(_DISTANCES, ends, strict=False)), weight)
    return columns | {"p_bound": p_bound}


def _followed(
    points: Points, log_weight: Tensor, draws: Values, halo: Tensor, options: Options
) -> Columns:
    """In a changing potential: the kinematics as observed, and the orbit that led to them."""
    effect = next((effect for effect in options.effects if effect.follows_orbits), None)
    if effect is None or points.vectors is None:
        return {}
    kept, weight = thin(_pooled(log_weight.softmax(-1)), _FOLLOWED_DRAWS)
    today = {
        name: _pooled(x.expand_as(log_weight)).gather(-1, kept)
        for name, x in points.term().data.items()
    }
    values = {name: x[..., halo] for name, x in draws.items()}
    found = effect.orbits(today, kept // log_weight.shape[-1], values, options)
    return _kinematics(points.r, points.v_r, points.v_t, log_weight) | _intervals(found, weight)


def _left_out(table: Tracers, sample: Selected, draws: Values) -> Iterator[tuple[Tensor, Columns]]:
    """The LMC's companions follow no DF, so their measurements alone weigh their orbits."""
    options, members = sample.options, (sample.windows.flags & Flag.LMC_MEMBER).nonzero().flatten()
    if not len(members):
        return
    tracers = table.select(members)
    observed = FaceValue.of(tracers, options.sun, options.pm_error_floor)
    for rows, points in spatial_points(
        tracers, observed, sample.speed_scale[tracers.halo], options
    ):
        log_weight = 0 * points.r if points.log_weight is None else points.log_weight
        log_weight = log_weight.expand(_PARAMETER_DRAWS, -1, -1)
        yield members[rows], _followed(points, log_weight, draws, tracers.halo[rows], options)


def _kinematics(r: Tensor, v_r: Tensor, v_t: Tensor, log_weight: Tensor) -> Columns:
    weight, columns = _pooled(log_weight.softmax(-1)), {}
    for name, values in (("r", r), ("v_r", v_r), ("v_t", v_t)):
        pooled = _pooled(values.expand_as(log_weight))
        columns[name], columns[f"{name}_err"] = weighted_mean_and_std(pooled, weight)
    return columns


def _intervals(distances: Values, weight: Tensor) -> Columns:
    columns: Columns = {}
    for name, x in distances.items():
        ends = weighted_quantiles(x, weight, (0.5, 0.1587, 0.8413))
        columns |= dict(zip((name, f"{name}_lo", f"{name}_hi"), ends, strict=True))
    return columns


def _pooled(values: Tensor) -> Tensor:
    """[draws, rows, nodes] to [rows, draws x nodes]."""
    return values.transpose(0, 1).flatten(1)


def _influence(
    posterior: Posterior, likelihood: Likelihood, params: Tensor, covariance: Tensor
) -> Iterator[tuple[Tensor, Columns]]:
    """How far each tracer pulls lg M: one Newton step on the posterior without it, reversed."""
    size = params.shape[-1]
    if any(effect.stretches for effect in posterior.effects):  # whose prior is not the true one
        hessian = -invert(covariance.double())[0].to(params)
    else:
        hessian = posterior.derivatives(params)[2]
    lower, upper, scale = posterior.box(params)
    pinned = (params <= lower) | (params >= upper)
    for term, log_p, log_member in likelihood.per_tracer(posterior.variables(params)):
        own, halo = jet.as_jet(term.tempered(log_p)), likelihood.halo_of_rows(term)
        rest = (-own.gradient(size), hessian[halo] - own.hessian(size))
        step, concave = newton_step(*rest, pinned[halo], scale)
        columns = {"log_prob": jet.value_of(log_p), "pull": (-step[:, 0]).where(concave, torch.nan)}
        if log_member is not log_p and any(e.admits_outsiders for e in likelihood.effects):
            columns["p_member"] = (jet.value_of(log_member) - own.value).exp()
        yield term.per_row["row"], columns
