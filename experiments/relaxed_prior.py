"""The prior widths of greatest evidence for the free DF, at the true masses.

torchhalo/df/relaxed/basis.py holds them smoothed and widened.
"""

from dataclasses import asdict, replace

import torch
from datasets import WINDOWS, print_table, simulation, without_mstar
from departures import CLOSED, closed_form

import torchhalo as th

_ROUNDS = 12


def simulated(name, size, brightest=0.0):
    hosts = simulation(name)
    if brightest:
        hosts = hosts.select_satellites(hosts.satellite_columns["mstar"] > brightest)
    tracers, host = th.draw_tracers(without_mstar(hosts), size, window=WINDOWS[name])
    return tracers, hosts.lg_m200[host], hosts.lg_c[host], asdict(hosts.cosmology)


def exact(slope, beta, halos=8):
    lg_m200 = torch.full((halos,), 12.0, dtype=torch.float64)
    return closed_form(slope, beta, 300, halos), lg_m200, lg_m200 - 11, {}


def learned_widths(samples):
    """MacKay's fixed point, with each sample counting the same."""
    problems = []
    for tracers, lg_m200, lg_c, cosmology in samples:
        (likelihood,) = th.HaloModel("free", **cosmology).bind(tracers).likelihoods
        problems.append(likelihood._coefficients({"lg_m200": lg_m200[None], "lg_c": lg_c[None]}))
    widths = problems[0].widths.clone()
    for _ in range(_ROUNDS):
        size, measured, flat = 0, 0, widths.flatten()
        for problem in (replace(one, widths=widths) for one in problems):
            best = problem.solve(problem.zero())[0]
            curvature = problem._derivatives(best)[2] * flat * flat[:, None] + torch.eye(len(flat))
            size += best.square().mean((0, 1))
            measured += (1 - curvature.inverse().diagonal(dim1=-2, dim2=-1)).mean((0, 1))
        widths = widths * (size / measured.clamp(min=1e-9)).sqrt().view_as(widths)
    return widths


if __name__ == "__main__":
    bright, elvis = simulated("tng-galaxies", 40, 1e9), simulated("elvis", 100)
    widths = learned_widths([*(exact(*df) for df in CLOSED), elvis, bright])
    rows = zip(("1", "ln L", "step in L"), widths, strict=True)
    cells = [(label, *(f"{width:.2f}" for width in row)) for label, row in rows]
    print_table("free", ("degree in E", *range(7)), cells)
