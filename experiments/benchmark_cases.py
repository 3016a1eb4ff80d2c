"""What the benchmark fits. Each case gives pairs of a model and its tracers."""

import numpy as np
from datasets import WINDOWS, folds, simulation
from departures import closed_form

import torchhalo as th

WINDOW = (30, 300)
SELECTION = th.RadialWindow(*WINDOW)
RIGID = th.HaloModel("elvis", SELECTION, rigid=True)
DEFAULT = th.HaloModel(selection=SELECTION)


def mocks(halos, size=40, **options):
    lg_m200 = np.random.default_rng(0).uniform(11.7, 12.3, halos)
    return th.mock_tracers(RIGID, lg_m200, n_tracers=size, **options)


def held_out(halos, rigid=False):
    """ELVIS hosts, each fitted with a template that never saw it."""
    hosts, templates = simulation("elvis"), folds("elvis")
    repeats, window = -(-halos // hosts.n_hosts), WINDOWS["elvis"]
    for k, template in enumerate(templates):
        unseen = hosts.select_hosts(hosts.folds(len(templates)) == k)
        tracers, _ = th.draw_tracers(unseen, 40, repeats=repeats, window=window)
        yield th.HaloModel(template, h0=hosts.cosmology.h0, rigid=rigid), tracers


def unlike(halos, model):
    """A closed-form DF that is a little unlike the template."""
    yield model, closed_form(-2.3, 0.4, 40, halos, WINDOW)


def from_the_sun(halos):
    errors = th.MockErrors(distance=0.05, v_los=2, pm=0.05)
    yield DEFAULT, mocks(halos, observables="heliocentric", errors=errors)


def groups(halos, size=30):
    selection = [th.RadialWindow(50, 750), th.VelocityWindow(2000)]
    tracers = th.mock_tracers(
        th.HaloModel("groups", selection),
        np.random.default_rng(0).uniform(13, 14, halos),
        n_tracers=size,
        observables="projected",
        errors=th.MockErrors(v_los=30),
        interloper_fraction=0.2,
    )
    yield th.HaloModel(selection=selection), tracers


# Each name's label, number of halos, and pairs.
BATCHES = {
    "held-out": ("held-out ELVIS hosts", 4000, held_out),
    "held-out-rigid": ("the same, `--rigid`", 16_000, lambda n: held_out(n, rigid=True)),
    "unlike": ("a closed-form DF, a little unlike `elvis`", 4000, lambda n: unlike(n, DEFAULT)),
    "unlike-rigid": ("the same, `--rigid`", 10_000, lambda n: unlike(n, RIGID)),
    "default": ("the template's own mocks", 4000, lambda n: [(DEFAULT, mocks(n))]),
    "errors": ("those from the Sun, with errors", 1000, from_the_sun),
    "free": (
        "exact ones, `--template free`",
        200,
        lambda n: [(th.HaloModel("free", SELECTION), mocks(n))],
    ),
    "projected": ("projected groups of 30", 4000, groups),
}
