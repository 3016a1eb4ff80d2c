"""Tracers that are like their template and unlike it, under default flags, rigid, and free.

Name the parts to run: closed partial held-out incomplete paths calibration. By default, all.
"""

import sys
from dataclasses import asdict
from functools import cache
from unittest import mock

import numpy as np
import torch
from datasets import ROOT, WINDOWS, folds, print_table, simulation, unseen, without_mstar

import torchhalo as th
from torchhalo.inference import choice, rigid
from torchhalo.inference.checks import steady as phases
from torchhalo.inference.checks import template as test
from torchhalo.validation.draws import whole_hosts

sys.path.insert(0, str(ROOT))
from tests import changes, steady  # the sampler that shares no code with the model

# Density slope and anisotropy, at 10-300 kpc in a halo of 1e12 Msun and c = 10.
CLOSED = [(-2, -0.5), (-2, 0.7), (-3, 0.3), (-4, -0.5), (-4, 0.7)]
TRAINED_ON = {"elvis": ["elvis"], "eagle": ["galaxies"]}  # the sets that saw a set's hosts


def figures(rows):
    """Bias, scatter, total coverage, and the shares flagged, from (fit, true lg M) pairs."""

    def joined(pick):
        return torch.cat([pick(fit, true).double().flatten() for fit, true in rows])

    offset = joined(lambda fit, true: fit.lg_m200 - true)
    held = offset.abs() < joined(lambda fit, _: fit.lg_m200_err_total)
    shares = [
        held.double(),
        joined(lambda fit, _: ~fit.template_ok),
        joined(lambda f, _: ~f.steady),
    ]
    return [f"{offset.mean():+.3f}", f"{offset.std():.3f}", *(f"{x.mean():.0%}" for x in shares)]


def closed_form(slope, beta, size, halos, window=(10, 300)):
    random, mass = np.random.default_rng(size), steady.generalised_nfw(12.0, 10.0)
    columns = steady.draw(random, mass, window, size * halos, beta, slope)
    columns = {name: x.reshape(halos, size) for name, x in columns.items()}
    return th.Tracers(**columns, rmin=float(window[0]), rmax=float(window[1]))


def closed():
    rows, free = [], th.HaloModel("free", prior="flat")
    for slope, beta in CLOSED:
        few, many = (free.fit(closed_form(slope, beta, *n)) for n in ((100, 400), (1000, 50)))
        large = f"{many.lg_m200.mean() - 12:+.3f}, {many.lg_c.mean() - 1:+.3f}"
        rows.append((slope, beta, *figures([(few, 12)])[:3], large))
    header = ("slope", "beta", "bias", "scatter", "coverage", "N = 1,000: bias in lg M, lg c")
    print_table("The free DF with a flat prior, N = 100", header, rows)
    rows = []
    for slope, beta in CLOSED:
        tracers = closed_form(slope, beta, 100, 400)
        rigid, default = (th.HaloModel("auto", rigid=x).fit(tracers) for x in (True, False))
        error = default.lg_m200_err_total
        beside = (default.lg_m200 - default.lg_m200_steady).abs() > error
        told = ((default.lg_m200 - 12).abs() < error) | ~default.template_ok | beside
        own = figures([(th.HaloModel("steady").fit(tracers), 12)])[:3]
        usual = (*figures([(default, 12)])[:4], f"{told.double().mean():.0%}")
        rows.append((slope, beta, *own, *usual, figures([(rigid, 12)])[0]))
    each = ("bias", "scatter", "coverage")
    header = ("slope", "beta", "`steady`: bias", *each[1:], "default: bias", *each[1:])
    print_table("With a prior, N = 100", (*header, "flagged", "held or told", "rigid bias"), rows)


def partial():
    """The free DF when few tracers, or none, have a full velocity."""
    rows, kinds = [], {"v_r": ("v_r", 0), "v_t": ("v_t", 0), "v_r, and ten full": ("v_r", 10)}
    for label, (known, full) in kinds.items():
        fits = []
        for slope, beta in CLOSED:
            columns = closed_form(slope, beta, 100, 12).columns
            columns = {name: x.view(12, 100).clone() for name, x in columns.items()}
            columns["v_t" if known == "v_r" else "v_r"][:, full:] = torch.nan
            fits.append(th.HaloModel("free").fit(th.Tracers(**columns)))
        measured = torch.cat([fit.measured for fit in fits]).double().mean()
        rows.append((label, *figures([(fit, 12) for fit in fits])[:3], f"{measured:.0%}"))
    header = ("r with", "bias", "scatter", "coverage", "`measured`")
    print_table("The free DF with missing velocities, N = 100", header, rows)


@cache
def calibrated(name, fold):
    """A fold's template, with the scatter that the shipped one stores."""
    info = th.load_template(name).info
    return folds(name)[fold].with_info(scatter=info.scatter, mstar_scatter=info.mstar_scatter)


def held_out_hosts(name):
    """Groups of hosts, each with shipped templates' stand-ins that never saw them."""
    hosts, sets = simulation(name), TRAINED_ON.get(name, ["galaxies", "subhalos"])
    fold = np.zeros((hosts.n_hosts, len(sets)), int)
    for column, trained_on in enumerate(sets):
        for k, (_, part) in enumerate(unseen(name, trained_on)):
            fold[np.isin(hosts.names, part.names), column] = k
    for key in np.unique(fold, axis=0):
        stand_ins = {one: calibrated(one, k) for one, k in zip(sets, key.tolist(), strict=True)}
        yield hosts.select_hosts((fold == key).all(1)), stand_ins


def fit_unseen(tracers, hosts, stand_ins, template="auto", selection=None, **options):
    def load(name):
        return stand_ins.get(name) or th.load_template(name)

    population = th.Population(template, selection)
    population.template = load("elvis" if template == "auto" else template)
    model = th.HaloModel(populations=[population], **asdict(hosts.cosmology), **options)
    with (
        mock.patch.object(choice, "load_template", load),
        mock.patch.object(rigid, "load_template", load),
    ):
        return model.fit(tracers)


def draws(name, size, mocks, change=lambda hosts: hosts):
    """For each group of held-out hosts: mocks, true masses, the hosts and their templates."""
    window = WINDOWS[name]
    rich = len(th.draw_tracers(change(simulation(name)), size, window=window)[1])
    for hosts, stand_ins in held_out_hosts(name):
        hosts = change(hosts)
        tracers, host = th.draw_tracers(hosts, size, repeats=-(-mocks // rich), window=window)
        if tracers is not None:
            yield tracers, hosts.lg_m200[host], hosts, stand_ins


def held_out():
    cases = [
        ("ELVIS subhalos", "elvis", 40, 4000, {}),
        ("TNG galaxies, with `mstar`", "tng-galaxies", 40, 2000, {}),
        ("TNG galaxies, no `mstar`", "tng100", 40, 2000, {}),
        ("EAGLE galaxies, with `mstar`", "eagle", 10, 2000, {}),
        ("TNG subhalos, luminous or not", "subhalos", 200, 600, {}),
        ("TNG dark subhalos", "tng-dark", 200, 600, {}),
        ("the same, `--template galaxies`", "tng-dark", 200, 300, {"template": "galaxies"}),
        ("the same, `--template free`", "tng-dark", 200, 150, {"template": "free"}),
        ("ELVIS, `--template free`", "elvis", 40, 400, {"template": "free"}),
        ("TNG galaxies, `--template free`", "tng100", 40, 400, {"template": "free"}),
    ]
    rows = [
        (
            label,
            size,
            *figures([(fit_unseen(t, *rest, **own), m) for t, m, *rest in draws(name, size, n)]),
        )
        for label, name, size, n, own in cases
    ]
    header = ("tracers", "N", "bias", "scatter", "coverage", "flagged", "unsteady")
    print_table("Held-out hosts, with default flags unless stated", header, rows)

    inside = []
    for hosts, stand_ins in held_out_hosts("elvis"):
        tracers, host = whole_hosts(hosts, WINDOWS["elvis"])
        fit = fit_unseen(tracers, hosts, stand_ins)
        inside += ((fit.lg_c - hosts.lg_c[host]).abs() < fit.lg_c_err_total).tolist()
    print(f"\nELVIS with all tracers: total errors hold the true c for {np.mean(inside):.0%}")


def paths():
    """The largest step in lg M and in its total error, as a host's tracers are slowly changed."""
    hosts, rows = simulation("tng100"), []
    tracers = th.draw_tracers(hosts, 30, repeats=1, window=WINDOWS["tng100"])[0]
    for kind in changes.KINDS:
        steps = []
        for halo in range(12):
            path = changes.path(tracers.select(tracers.halo == halo), kind)
            fit = th.HaloModel("auto", **asdict(hosts.cosmology)).fit(path)
            steps.append(torch.stack([fit.lg_m200, fit.lg_m200_err_total]).diff().abs())
        rows.append((kind, *(f"{x:.3f}" for x in torch.stack(steps).amax((0, 2)))))
    print_table("12 paths of 120 steps", ("change", "lg M", "its error"), rows)


def thinned(hosts):
    """Found in proportion to r^-2 beyond 0.35 R200."""
    r = hosts.position.norm(dim=-1) / hosts.r200[hosts.host]
    lot = np.random.default_rng(len(r)).random(len(r))
    return without_mstar(hosts.select_satellites(lot < (0.35 / r.numpy()) ** 2))


def incomplete():
    modes = {
        "`--rigid`": {"rigid": True},
        "default": {},
        "`--completeness unknown`": {"selection": th.Completeness.unknown()},
    }
    samples = list(draws("tng-galaxies", 20, 800, thinned))
    rows = [
        (label, *figures([(fit_unseen(t, *rest, **own), m) for t, m, *rest in samples])[:4])
        for label, own in modes.items()
    ]
    header = ("flags", "bias", "scatter", "coverage", "flagged")
    print_table("TNG galaxies thinned as r^-2 beyond 0.35 R200, N = 20", header, rows)


def calibration():
    """The scatter among held-out hosts of each mean score, beyond that of chance."""
    rows = []
    for name, template in (("elvis", "elvis"), ("tng100", "galaxies"), ("subhalos", "subhalos")):
        sums = []
        for fold, hosts in unseen(name, template):
            tracers = whole_hosts(hosts, WINDOWS[name])[0]
            model = th.HaloModel(fold, rigid=True, **asdict(hosts.cosmology))
            fit, chunk = model.fit(tracers), model._problem(tracers).whole()
            scores = test.summed_scores(
                chunk.posterior.likelihoods[0], chunk.posterior.named(fit.params)
            )
            waves = phases.summed_waves(chunk.selected[0], fit.halo, fit.converged)
            sums.append(
                torch.cat([torch.stack(scores), torch.stack(waves)], -1)[:, fit.n_tracers >= 60]
            )
        total, count = torch.cat(sums, 1)
        scatter = ((total / count) ** 2 - 1 / count).mean(0).clamp(min=0).sqrt()
        rows.append((name, *(f"{x:.2f}" for x in scatter)))
    header = ("hosts", *list(test.RESPECTS)[:-1], "sin", "sin 2", "cos", "cos 2", "cos 3", "cos 4")
    print_table("Host-to-host scatter of the mean scores", header, rows)


if __name__ == "__main__":
    parts = ("closed", "partial", "held-out", "incomplete", "paths", "calibration")
    for part in sys.argv[1:] or parts:
        globals()[part.replace("-", "_")]()
