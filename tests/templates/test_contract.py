"""What every kind of template promises."""

import subprocess
import sys
from dataclasses import astuple, replace

import numpy as np
import pytest
import torch
from scipy import stats
from scipy.integrate import cumulative_simpson, simpson

import torchhalo as th
from tests.helpers import tensor
from torchhalo.numerics import jet
from torchhalo.templates.cylinder import Cylinder
from torchhalo.templates.sampling import sample_scaled

ENERGY, MOMENTUM2 = tensor([0.35, 0.6, 0.8, 0.97, 1.6]), tensor([0.01, 0.5, 0.2, 9.0, 3.0])


@pytest.fixture(scope="module", params=[*th.list_templates(), "direct"])
def template(request):
    direct = request.param == "direct"
    return th.load_template("elvis-flow").direct() if direct else th.load_template(request.param)


def on_grid(template, r):
    """Tracers per unit ln r, speed and angle, for Simpson's rule."""
    speed, angle = np.linspace(0, 2.2, 81), np.linspace(0, np.pi / 2, 21)
    r, v, a = np.meshgrid(r, speed, angle, indexing="ij")
    f = template.log_prob(*map(tensor, (r, v * np.cos(a), v * np.sin(a)))).exp().numpy()
    return 16 * np.pi**2 * f * r**3 * v**2 * np.sin(a), speed, angle


def test_one_tracer_lies_inside_25_r_s(template):
    r = np.geomspace(0.02, 25, 61)
    counts, speed, angle = on_grid(template, r)
    assert simpson(simpson(simpson(counts, x=angle), x=speed), x=np.log(r)) == pytest.approx(
        1, abs=1e-3
    )


def test_first_and_second_derivatives(template):
    inputs = (ENERGY.clone().requires_grad_(), MOMENTUM2.clone().requires_grad_())
    assert torch.autograd.gradcheck(template.log_f, inputs)
    assert torch.autograd.gradgradcheck(template.log_f, inputs)
    found = template.log_f(jet.variable(ENERGY, 0), jet.variable(MOMENTUM2, 1)).hessian(2)
    expected = torch.autograd.functional.hessian(lambda *x: template.log_f(*x).sum(), inputs)
    for i, j in ((0, 0), (0, 1), (1, 1)):
        assert found[:, i, j] == pytest.approx(expected[i][j].diag(), rel=1e-6, abs=1e-8)


def test_it_is_finite_everywhere_and_falls_at_high_energy(template):
    energy = tensor([1e-8, 1e-3, 0.5, 1, 3, 30, 1e4])[:, None].repeat(1, 4).requires_grad_()
    momentum2 = tensor([0, 1e-12, 1, 1e8]).repeat(7, 1).requires_grad_()
    log_f = template.log_f(energy, momentum2)
    slopes = torch.autograd.grad(log_f.sum(), (energy, momentum2))
    assert all(x.isfinite().all() for x in (log_f, *slopes))
    assert (slopes[0][-3:] < -1).all()


def test_samples_follow_the_density(template):
    r = np.geomspace(1, 12, 41)
    counts, speed, angle = on_grid(template, r)
    generator = torch.Generator().manual_seed(0)
    radius, v_r, v_t = sample_scaled(template, tensor(1), tensor([12] * 20_000), generator)
    drawn = (radius.log(), v_r.hypot(v_t), v_t.atan2(v_r.abs()))
    axes = (np.log(r), speed, angle)
    for k in range(3):
        first, second = (axes[m] for m in range(3) if m != k)
        marginal = simpson(simpson(np.moveaxis(counts, k, 0), x=second), x=first)
        cumulative = cumulative_simpson(marginal, x=axes[k], initial=0)
        assert (
            stats.kstest(
                np.interp(drawn[k], axes[k], cumulative / cumulative[-1]), "uniform"
            ).pvalue
            > 1e-3
        )


def test_it_is_saved_and_loaded_whole(template, tmp_path):
    template.save(tmp_path / "copy.h5")
    copy = th.load_template(tmp_path / "copy.h5")
    assert (copy.kind, copy.info) == (template.kind, template.info)
    assert torch.equal(copy.log_f(ENERGY, MOMENTUM2), template.log_f(ENERGY, MOMENTUM2))
    assert (tmp_path / "copy.h5").stat().st_size < 1e6


def test_it_follows_the_dtype_and_device_of_its_input(template, device):
    single = template.log_f(ENERGY.to(device, torch.float32), MOMENTUM2.to(device, torch.float32))
    assert (single.dtype, single.device.type) == (torch.float32, device.type)
    assert single.cpu() == pytest.approx(template.log_f(ENERGY, MOMENTUM2), abs=1e-3)


def test_it_knows_its_origin_and_its_scatter(template):
    assert "et al." in template.info.credit
    assert 0.01 < template.info.scatter.lg_m200 < template.info.projected_scatter.lg_m200 < 0.1
    assert len(template.info.shifts) == (template.info.name != "groups")
    assert template.info.cylinder.scatter == pytest.approx(Cylinder().scatter, rel=0.2)
    eagle = replace(template.info.cylinder, slowing=0.0, scatter=Cylinder().scatter)
    assert astuple(eagle) == pytest.approx(astuple(Cylinder()), rel=0.01)


def test_the_baked_flow_is_the_flow():
    baked = th.load_template("elvis-flow")
    r, v_r, v_t = sample_scaled(
        baked, tensor(1), tensor([12] * 2000), torch.Generator().manual_seed(0)
    )
    difference = baked.log_prob(r, v_r, v_t) - baked.direct().log_prob(r, v_r, v_t)
    assert difference.abs().mean() < 2e-3


def test_a_flow_leaves_the_checks_of_distributions_on():
    """In a process of its own, because torch.compile turns them off in this one."""
    program = """
import torch, torchhalo
torchhalo.load_template("elvis-flow").direct().log_f(torch.ones(1) / 2, torch.ones(1))
print(torch.distributions.Distribution._validate_args)
"""
    assert subprocess.check_output([sys.executable, "-c", program], text=True) == "True\n"
