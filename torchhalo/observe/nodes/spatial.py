"""Terms for tracers with three-dimensional positions, grouped by what is known of them."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from torchhalo.data.sun import to_spherical
from torchhalo.data.tracers import Tracers
from torchhalo.numerics.normal_rule import NormalRule
from torchhalo.numerics.segments import rows_by_value
from torchhalo.observe import densities
from torchhalo.observe.nodes.budget import rules_of_rows
from torchhalo.observe.nodes.errors import heliocentric_points, heliocentric_radii
from torchhalo.observe.nodes.face_value import FaceValue, Kind, SkyMotion, spherical_velocities
from torchhalo.observe.nodes.phase_space import Points, complete
from torchhalo.observe.population import Options
from torchhalo.observe.selection.parts import Selection
from torchhalo.observe.selection.windows import require_visible
from torchhalo.observe.terms import Term, safe_log

_MARGINALS = {
    Kind.V_R: densities.radial,
    Kind.V_T: densities.tangential,
    Kind.V_TOT: densities.isotropic,
}


def spatial_terms(
    tracers: Tracers,
    observed: FaceValue,
    dispersion: Tensor,
    selection: Selection,
    options: Options,
) -> Iterator[tuple[Tensor, Term]]:
    """Rows and their term, for tracers with three-dimensional positions."""
    dense = selection.phase_space is not None
    for rows, kind, rule, part, sky in _groups(tracers, observed, dispersion, options, dense):
        r, spread = (_take(x, rows)[:, None] for x in (observed.radius, dispersion))
        needs_points = selection.phase_space or (options.vectors and kind != Kind.POSITION)
        if needs_points or (sky is not None and kind != Kind.POSITION):
            points = _points(part, sky, kind, rule, r, spread, options)
            term, at = points.term(), (points.r, points.v_r, points.v_t)
        elif sky is not None:
            rule = NormalRule(options.draws // 8)
            r, log_weight = heliocentric_radii(part, sky, rule.size)
            data = {"log_r": r.log(), "log_weight": log_weight}
            term, at = Term(densities.position, data, sampled=rule), (r,)  # type: ignore[assignment]
        else:
            term, at = _exact_term(part, kind, r, _take(observed.speed2, rows)[:, None]), (r,)  # type: ignore[assignment]
        if selection.completeness or selection.phase_space:
            term = term.weighted(require_visible(selection.fraction(*at), part))
        yield rows, term


def spatial_points(
    tracers: Tracers, observed: FaceValue, dispersion: Tensor, options: Options, dense: bool = True
) -> Iterator[tuple[Tensor, Points]]:
    """Rows and their possible true states, even where a table would serve the likelihood.

    Unless `dense`, errors get only the nodes that a smooth function needs. Those are too few for
    quantiles, or for a selection with an edge in velocity.
    """
    for rows, kind, rule, part, sky in _groups(tracers, observed, dispersion, options, dense):
        r, spread = observed.radius[rows, None], dispersion[rows, None]
        yield rows, _points(part, sky, kind, rule, r, spread, options)


def _groups(
    tracers: Tracers, observed: FaceValue, dispersion: Tensor, options: Options, dense: bool
) -> Iterator[tuple[Tensor, Kind, NormalRule, Tracers, SkyMotion | None]]:
    """Rows that have the same kind and take the same rule for their errors."""
    key, rules, sky = observed.kind, [NormalRule(1)], observed.sky
    if sky is not None:
        with torch.no_grad():
            place, rules = rules_of_rows(
                tracers, observed, dispersion, options.draws, options.seed, dense
            )
        key = key + len(Kind) * place
    for value, rows in rows_by_value(key):
        part = (
            (tracers, sky)
            if len(rows) == len(tracers)
            else (tracers.select(rows), sky and sky.select(rows))
        )
        yield rows, Kind(value % len(Kind)), rules[value // len(Kind)], *part


def _points(
    tracers: Tracers,
    sky: SkyMotion | None,
    kind: Kind,
    rule: NormalRule,
    r: Tensor,
    dispersion: Tensor,
    options: Options,
) -> Points:
    if sky is not None:
        return heliocentric_points(tracers, sky, dispersion[:, 0], rule, options.vectors)
    if tracers.frame == "cartesian" and kind == Kind.FULL:
        position, velocity = (_vector(tracers, prefix)[:, None] for prefix in ("", "v"))
        vectors = (position / r[..., None], velocity) if options.vectors else None
        return Points(*to_spherical(position, velocity), vectors=vectors)
    v_r, v_t = spherical_velocities(tracers)
    return complete(kind, r, v_r[:, None], v_t[:, None], tracers.get("v_tot")[:, None], dispersion)


def _exact_term(tracers: Tracers, kind: Kind, r: Tensor, speed2: Tensor) -> Term:
    if kind == Kind.POSITION:
        return Term(densities.position, {"log_r": r.log()})
    if kind != Kind.FULL:
        data = {"log_r": r.log(), "speed2": speed2}
        shell = {"log_weight": safe_log(4 * math.pi * speed2)} if kind == Kind.V_TOT else {}
        return Term(_MARGINALS[kind], data | shell)
    if tracers.frame == "cartesian":
        x, y, z, vx, vy, vz = (tracers[name] for name in ("x", "y", "z", "vx", "vy", "vz"))
        r_dot_v = (x * vx).addcmul(y, vy).addcmul(z, vz)[:, None]
        momentum2 = (r**2 * speed2 - r_dot_v**2).clamp(min=0)
    else:
        momentum2 = (r * spherical_velocities(tracers)[1][:, None]) ** 2
    return Term(densities.phase_space, {"r": r, "speed2": speed2, "momentum2": momentum2})


def _take(values: Tensor, rows: Tensor) -> Tensor:
    return values if len(rows) == len(values) else values.index_select(0, rows)


def _vector(tracers: Tracers, prefix: str) -> Tensor:
    return torch.stack([tracers[prefix + axis] for axis in "xyz"], -1)
