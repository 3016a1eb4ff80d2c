"""The misfit: how far tracers depart from a fitted template, in a few plain respects.

Each tracer gets scores of mean 0 and variance 1 under the template, which are summed over its halo.
That costs less than one step of a fit. Real halos differ from their template even when it is right,
so each sum is judged against the scatter among simulated hosts as well as against chance.
"""

from collections.abc import Callable
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from torchhalo.numerics.quadrature import gauss_rule
from torchhalo.numerics.statistics import scores, standard_moments
from torchhalo.observe import densities
from torchhalo.observe.effect import Values
from torchhalo.observe.likelihood import Likelihood
from torchhalo.observe.terms import HostState, Term
from torchhalo.templates.velocities import velocity_moments


class Respect(NamedTuple):
    below: str  # what a negative departure means
    above: str
    host_scatter: float  # of the mean score, among held-out hosts of the shipped templates
    weight: float  # high where a departure would move the mass most


# The scatters and the limit come from experiments/departures.py. The last is c against its prior.
RESPECTS = {
    "radius": Respect("more central", "more extended", 0.06, 2.0),
    "radial_spread": Respect(
        "in a narrower range of radii", "in a wider range of radii", 0.05, 0.3
    ),
    "speed": Respect("slower", "faster", 0.04, 1.0),
    "speed_spread": Respect(
        "in a narrower range of speeds", "in a wider range of speeds", 0.07, 0.5
    ),
    "speed_slope": Respect("slower at large radii", "faster at large radii", 0.12, 0.5),
    "anisotropy": Respect("on more radial orbits", "on more circular orbits", 0.16, 1.2),
    "anisotropy_slope": Respect(
        "more radial at large radii", "less radial at large radii", 0.05, 0.3
    ),
    "concentration": Respect("more extended", "more central", 0.0, 1.5),
}
# The misfits from which a rigid template is flagged. Under 0.5% of its own mocks reach the second.
REJECTED, REJECTED_IF_FEW = 13.5, 18.0

_LG_C_SCATTER = 0.2  # about twice that of halos, so that an unusual halo passes
_ABOUT_THE_MEAN_RADIUS = ("radial_spread", "speed_slope", "anisotropy_slope")
_RADIAL_NODES = 10
_SPEEDS: dict[densities.Density, str] = {densities.radial: "v_r", densities.tangential: "v_t"}


def departures(likelihood: Likelihood, values: Values) -> Tensor:
    """[halos, respects], in standard deviations; 0 where the data say nothing of one."""
    total, count = summed_scores(likelihood, values)
    scatter = total.new_tensor([respect.host_scatter for respect in RESPECTS.values()][:-1])
    found = total / (count + (count * scatter) ** 2 + 0.05).sqrt()
    relation = likelihood.template.info.concentration
    lg_c = (values["lg_c"] - relation.mean(values["lg_m200"])) / max(
        _LG_C_SCATTER, relation.scatter
    )
    return torch.cat([found, lg_c[:, None]], -1).nan_to_num()


def misfit(found: Tensor) -> Tensor:
    """The weighted sum of the squared departures."""
    return found.square() @ found.new_tensor([respect.weight for respect in RESPECTS.values()])


def in_words(found: Tensor) -> list[str]:
    """The largest of one halo's departures, in the order of `RESPECTS`."""
    sizes = dict(zip(RESPECTS, found.tolist(), strict=True))
    if abs(sizes["radius"]) > 3:  # these are measured about the template's mean radius, and echo it
        sizes = {k: x for k, x in sizes.items() if k not in _ABOUT_THE_MEAN_RADIUS}
    if abs(sizes["radius"]) >= 2:  # c is in the same words, and could seem to contradict it
        del sizes["concentration"]
    largest = sorted(sizes, key=lambda name: -abs(sizes[name]))[:4]
    shown = [k for k in sizes if k in largest and abs(sizes[k]) >= (1 if k == largest[0] else 2)]
    words = (RESPECTS[k].above if sizes[k] > 0 else RESPECTS[k].below for k in shown)
    return list(dict.fromkeys(words))


def summed_scores(likelihood: Likelihood, values: Values) -> tuple[Tensor, Tensor]:
    """Each halo's sums, and their variances by chance: the number of tracers that tell of each."""
    state, at_nodes = likelihood.host_state(values), likelihood.node_weights(values)
    model = with_radii(likelihood.normalizer)
    data, share = flat_data(model, state), at_nodes(model).softmax(-1)
    radial = torch.stack(standard_moments(data["log_r"], share))[..., None]
    # A selection in velocity, or a potential that is not the template's, shifts the mean scores.
    expected = (
        (_scores(likelihood, model, state, radial) * share).sum(-1) if "speed2" in data else None
    )

    sums = [values["lg_c"].new_zeros(len(RESPECTS) - 1, len(values["lg_c"])) for _ in range(2)]
    for term in likelihood.terms:
        for block in term.blocks(1):
            own = block.per_row["selection"]
            found = _scores(likelihood, block, state, radial.index_select(1, own))
            mean, count = _over_nodes(found, block, at_nodes)
            if expected is not None:
                mean = mean - expected[: len(mean), own] * count
            for total, rows in zip(sums, (mean, count), strict=True):
                total[: len(rows)].index_add_(
                    1, likelihood.halo_of_rows(block), block.tempered(rows)
                )
    return sums[0].T, sums[1].T


def _over_nodes(
    found: Tensor, term: Term, at_nodes: Callable[[Term], Tensor]
) -> tuple[Tensor, Tensor]:
    """Each row's mean score, and the share of an exact row's information that it has."""
    if found.shape[-1] == 1:
        return found[..., 0], torch.ones_like(found[..., 0])
    share = at_nodes(term).softmax(-1)
    mean = (found * share).sum(-1)
    doubt = ((found - mean[..., None]) ** 2 * share).sum(-1)
    return mean, (1 - doubt).clamp(min=0).maximum(mean.square().clamp(max=1))


def _scores(likelihood: Likelihood, term: Term, state: HostState, radial: Tensor) -> Tensor:
    """[respects, rows, nodes], as far down `RESPECTS` as the term's data reaches."""
    data, host = flat_data(term, state), term.host(state)
    found = [*scores(data["log_r"], radial.unbind())]
    if "speed2" in data:
        template, log_x = likelihood.template, data["log_r"] - host("log_r_s")
        speed = data["speed2"].sqrt() * (-host("log_v_s")).exp()
        found += scores(
            speed, velocity_moments(template, _SPEEDS.get(term.density, "v_tot"), log_x)
        )
        found.append(found[2] * found[0])
    if "momentum2" in data:
        sine = (data["momentum2"] / (data["r"] ** 2 * data["speed2"] + 1e-30)).clamp(0, 1).sqrt()
        mean, inverse, *_ = velocity_moments(template, "sine", log_x)
        found.append((sine - mean) * inverse)
        found.append(found[5] * found[0])
    return torch.stack(torch.broadcast_tensors(*found))


def flat_data(term: Term, state: HostState) -> dict[str, Tensor]:
    """Each [rows, nodes or 1], in the halo's own frame."""
    data = dict(term.moved(term.host(state), term.data))
    data |= densities.from_vectors(data) if "vx" in data else {}
    if any(x.ndim > 2 for x in data.values()):
        data = {
            k: x.flatten(1)
            for k, x in zip(data, torch.broadcast_tensors(*data.values()), strict=True)
        }
    return data if "log_r" in data else data | {"log_r": data["r"].log()}


def with_radii(normalizer: Term) -> Term:
    """A plain window's normaliser is a closed form, and has no nodes of its own."""
    if "log_rmax" not in normalizer.data:
        return normalizer
    stop = normalizer.data["log_rmax"]
    start, (t, weight) = (
        normalizer.data["log_rmin"].maximum(stop - 5),
        gauss_rule(_RADIAL_NODES, stop),
    )
    log_r = start + (stop - start) * t
    data = {"log_r": log_r, "log_weight": 3 * log_r + weight.log()}
    return replace(normalizer, density=densities.position, data=data)
