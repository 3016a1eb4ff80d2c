"""Learn the package's own prior for each kind of tracer: torchhalo/templates/departures.json.

Steady states come from training/steady.py. Satellites, missed ones and dark subhalos come from
TNG100 and EAGLE, as the template `galaxies` sees them. Afterwards, run train_templates.py.
"""

import json
from dataclasses import asdict, replace

import torch
from datasets import simulation

import torchhalo as th
from torchhalo.df.kinds import typical_trends
from torchhalo.templates import departures
from torchhalo.templates.departures import Component, DeparturePrior
from torchhalo.training.deconvolution import Noisy
from torchhalo.training.departures import described, learn_satellites, learned, residuals
from torchhalo.training.steady import steady_states

STATES, SPLITS = 2000, (3, 3)  # the components start as quantiles of two of the five numbers
TEMPLATE = th.load_template("galaxies")
FIRST = torch.tensor(DeparturePrior().covariance).double()


def component(kind, weight, mean, covariance):
    return Component(kind, weight, tuple(mean.tolist()), tuple(map(tuple, covariance.tolist())))


def started(kind, data, splits, across):
    """Groups in the density's slope, each split again in another number."""
    groups = data.points[:, 3].argsort().chunk(splits[0])
    groups = [
        x for rows in groups for x in rows[data.points[rows, across].argsort()].chunk(splits[1])
    ]
    parts = (data.points[rows] for rows in groups)
    return [component(kind, 1 / len(groups), x.mean(0), x.T.cov() / 2 + FIRST / 4) for x in parts]


def learn_steady(projected):
    """The components, and the response of the five numbers to the slope of v_circ."""
    data, slope = described(TEMPLATE, *steady_states(STATES, projected), steady=True)
    # What the slope does to the speeds, among tracers of the same density and anisotropy.
    known = torch.cat([slope[:, None], slope[:, None] ** 0, data.points[:, 2:]], 1)
    known = known[:, [0, 1, 3, 4]] if projected else known
    response = torch.zeros(5).double()
    response[:2] = torch.linalg.lstsq(known, data.points[:, :2]).solution[0]
    data = Noisy(data.points - slope[:, None] * response, data.noise)
    start = started("steady", data, (SPLITS[0], 2) if projected else SPLITS, 4 if projected else 2)
    parts = learned(data, start, departures.STEADY_SCATTER, imagined=2)
    if projected:  # line-of-sight velocities leave the anisotropy as it is in space
        parts = [with_anisotropy(part, 0.3) for part in parts]
    return parts, response


def with_anisotropy(part, width):
    mean, covariance = torch.tensor(part.mean), torch.tensor(part.covariance)
    mean[2], covariance[2], covariance[:, 2] = 0, 0, 0
    covariance[2, 2] = width**2
    return component(part.kind, part.weight, mean, covariance)


def learn(projected):
    galaxies, dark = simulation("galaxies"), simulation("tng-dark")
    prior = learn_satellites(TEMPLATE, galaxies, projected=projected)
    others, response = learn_steady(projected)
    for kind, hosts, splits in (("missed", galaxies, (2, 2)), ("dark", dark, (1, 1))):
        data = residuals(TEMPLATE, hosts, projected=projected, thinned=kind == "missed")
        parts = learned(data, started(kind, data, splits, 4), prior.scatter, imagined=2)
        others += [with_anisotropy(x, FIRST[2, 2] ** 0.5) if projected else x for x in parts]
    typical = typical_trends(TEMPLATE, TEMPLATE.info.depth if projected else None)
    prior = asdict(replace(prior, others=tuple(others)))
    return {"prior": prior, "typical": typical.tolist(), "response": response.tolist()}


def write(found):
    short = json.loads(json.dumps(found), parse_float=lambda text: float(f"{float(text):.6g}"))
    departures.DEFAULTS.write_text(json.dumps(short, separators=(",", ":")) + "\n")
    departures.default_kinds.cache_clear()


if __name__ == "__main__":
    plain = {"prior": asdict(DeparturePrior()), "typical": [], "response": []}
    write({"projected": plain})  # where learning starts, whatever was learned before
    write({"spatial": learn(False), "projected": learn(True)})
