"""A fit is a differentiable function of its data, in every mode that torch has."""

import subprocess
import sys

import numpy as np
import pytest
import torch

import torchhalo as th
from tests.helpers import mock_columns, tensor

MODEL = th.HaloModel(selection=th.RadialWindow(20, 400))


@pytest.mark.parametrize("halo", [None, np.repeat([0, 1, 2], [7, 33, 20])], ids=["one", "ragged"])
@pytest.mark.parametrize("rigid", [True, False])
def test_the_gradient_through_a_fit_matches_refitting(halo, rigid):
    model = th.HaloModel(selection=th.RadialWindow(20, 400), rigid=rigid)
    columns = {k: tensor(x[0]) for k, x in mock_columns(0, 1, 60).items()}
    leaves = {k: x.clone().requires_grad_() for k, x in columns.items()}
    fit = model.fit(th.Tracers(**leaves, halo=halo))
    assert torch.equal(fit.params.detach(), model.fit(th.Tracers(**columns, halo=halo)).params)
    fit.lg_m200.sum().backward()
    assert np.isfinite(fit.to_columns()["lg_m200"]).all()

    for name, row in (("vx", 3), ("vz", 25), ("x", 5), ("y", 50)):
        step = 0.1 * torch.eye(60).double()[row]
        up, down = (
            model.fit(th.Tracers(**columns | {name: columns[name] + side * step}, halo=halo))
            for side in (1, -1)
        )
        change = float((up.lg_m200 - down.lg_m200).sum()) / 0.2
        assert float(leaves[name].grad[row]) == pytest.approx(change, rel=0.01)


def test_a_fit_builds_no_graph_unless_an_input_asks():
    columns = {k: tensor(x) for k, x in mock_columns(0, 2).items()}
    assert not MODEL.fit(th.Tracers(**columns)).params.requires_grad
    with torch.no_grad():
        fit = MODEL.fit(th.Tracers(**columns | {"x": columns["x"].requires_grad_()}))
    assert not fit.params.requires_grad


@pytest.mark.parametrize("mode", [torch.no_grad, torch.inference_mode])
@pytest.mark.parametrize("prior", ["mc", ["mc", "hmf"]])
def test_a_fit_is_the_same_in_every_mode(mode, prior):
    model = th.HaloModel(selection=th.RadialWindow(30, 300), prior=prior)
    with mode():
        fit = model.fit(th.Tracers(**mock_columns(0, 20)))
    assert fit.converged.all()
    assert torch.equal(fit.params, model.fit(th.Tracers(**mock_columns(0, 20))).params)


FIRST_CALLS = """
import torch, torchhalo as th
from tests.helpers import mock_columns
from torch.func import grad, hessian, vmap

full = th.Tracers(**{k: x[0] for k, x in mock_columns(0, 1).items()})
radial = th.Tracers(r=[50.0, 90.0, 200.0], v_r=[100.0, -60.0, 20.0])
x = torch.tensor([12.0, 0.9], dtype=torch.float64)
for name, transform, tracers in (
    ("elvis", grad, full), ("elvis", grad, radial), ("tng100", hessian, full),
    ("elvis-kde", vmap, full), ("elvis-flow", lambda f: vmap(grad(f)), full),
):
    def f(params):
        model = th.HaloModel(name, th.RadialWindow(30, 300), prior=["mc", "hmf"], rigid=True)
        return model.log_prob(params, tracers)
    at = x if transform in (grad, hessian) else x[None]
    first = transform(f)(at)
    assert torch.equal(first, transform(f)(at))
    slow = torch.autograd.functional
    wanted = {hessian: slow.hessian(f, x), vmap: f(x)}.get(transform, slow.jacobian(f, x))
    assert torch.allclose(first, wanted), name
    assert th.HaloModel(name, th.RadialWindow(30, 300)).fit(tracers).converged
for name in ("auto", "free"):
    def f(params):
        model = th.HaloModel(name, th.RadialWindow(30, 300), prior=["mc", "hmf"])
        return model.log_prob(params, full)
    assert torch.allclose(vmap(grad(f))(x[None]), slow.jacobian(f, x)), name
"""


def test_torch_func_works_as_the_very_first_call(pytestconfig):
    subprocess.run([sys.executable, "-c", FIRST_CALLS], check=True, cwd=pytestconfig.rootpath)
