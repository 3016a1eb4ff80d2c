import csv

import numpy as np
import torch

import torchhalo as th
from tests import closed_form
from torchhalo.templates.info import TemplateInfo


class ExactTemplate(th.Template):
    """The closed-form DF itself, so that a test of an effect is free of training noise."""

    kind = storage = "exact"

    def log_f(self, energy, momentum2):
        return (energy + momentum2 / (2 * closed_form.R_A**2)) / -closed_form.SIGMA2

    def _stored(self):
        return {}, {}

    @classmethod
    def _restore(cls, kind, info, settings, arrays):
        return cls(info)


EXACT = ExactTemplate(
    TemplateInfo(n_hosts=1, n_tracers=1, lg_m200_range=(8, 17), radius_range=(0, 1e4), depth=1.5)
)


def tensor(values):
    return torch.as_tensor(values, dtype=torch.float64)


def halos(seed, n_halos, lg_m=12.0):
    """A generator, and true masses with concentrations from the prior."""
    random, lg_m = np.random.default_rng(seed), np.full(n_halos, lg_m)
    return random, lg_m, closed_form.concentrations(random, lg_m)


def mock_columns(seed, n_halos, size=40, lg_m=12.0, window=(30, 300)):
    return closed_form.cartesian(*closed_form.draw(*halos(seed, n_halos, lg_m), *window, size))


def bias_and_coverage(fit, lg_m):
    offset = fit.lg_m200.cpu().numpy() - lg_m
    assert fit.converged.all()
    return offset.mean(), (abs(offset) < fit.lg_m200_err.cpu().numpy()).mean()


def assert_honest(fit, lg_m, bias=0.02, coverage=(0.64, 0.72)):
    found = bias_and_coverage(fit, lg_m)
    assert abs(found[0]) < bias, found
    assert coverage[0] <= found[1] <= coverage[1], found


def write_csv(path, columns):
    with path.open("w", newline="") as file:
        csv.writer(file).writerows([columns, *zip(*map(np.ravel, columns.values()), strict=True)])
    return path
