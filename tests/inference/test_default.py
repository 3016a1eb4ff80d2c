"""The default fit: one template for each halo, and one smooth posterior."""

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import changes, closed_form


def drawn(template, lg_m200, size, seed=0):
    r200 = closed_form.r200(lg_m200)
    model = th.HaloModel(template, th.RadialWindow(0.15 * r200, r200))
    tracers = th.mock_tracers(model, lg_m200, n_tracers=size, seed=seed)
    return tracers.columns | {
        "rmin": tracers.get("rmin", 0.15 * r200),
        "rmax": tracers.get("rmax", r200),
    }


def batch(*parts):
    columns = {name: torch.cat([part[name] for part in parts]) for name in parts[0]}
    return th.Tracers(
        **columns, halo=np.repeat(range(len(parts)), [len(part["x"]) for part in parts])
    )


def test_by_mass_and_by_the_kind_of_tracer():
    parts = [drawn("elvis", 12.0, 40), drawn("galaxies", 14.3, 60), drawn("subhalos", 13.0, 300)]
    tracers, model = batch(*parts), th.HaloModel("auto")
    fit = model.fit(tracers)
    assert fit.template_names == ["elvis", "galaxies", "galaxies"]
    assert fit.in_range.all()
    assert fit.template_ok.tolist() == [True, True, False]  # dark subhalos are no galaxies
    assert abs(fit.lg_m200[2] - 13) < 1.5 * fit.lg_m200_err_total[2]
    for k, (part, name) in enumerate(zip(parts, fit.template_names, strict=True)):
        named = th.HaloModel(name).fit(th.Tracers(**part))
        assert fit.params[k] == pytest.approx(named.params, abs=0.02)
        assert 0.9 < fit.lg_m200_err_total[k] / named.lg_m200_err_total < 1.2
    assert model.log_prob(fit.params, tracers) == pytest.approx(fit.log_prob, abs=1e-5)
    assert th.HaloModel().fit(tracers).template_names == ["elvis"] * 3


def test_by_stellar_mass():
    part = drawn("elvis", 12.0, 30)
    masses = (1e8, 0.0, 1e4, np.nan)
    tracers = batch(*(part | {"mstar": torch.full_like(part["x"], mstar)} for mstar in masses))
    fit = th.HaloModel("auto", rigid=True).fit(tracers)
    assert fit.template_names == ["galaxies", "subhalos", "elvis", "elvis"]


def test_a_fit_of_other_halos_is_refused():
    part, model = drawn("elvis", 12.0, 20), th.HaloModel("auto")
    with pytest.raises(th.InputError, match="other halos"):
        model.bind(batch(part, part), fit=model.fit(th.Tracers(**part)))


def test_a_higher_peak_at_the_bound_on_c_is_found():
    """Six tracers often have two peaks. The fit's is as high as any on a fine grid."""
    model = th.HaloModel(selection=th.RadialWindow(30, 300), prior="flat", rigid=True)
    tracers = th.mock_tracers(model, [12.0] * 300, n_tracers=6)
    axes = (torch.linspace(11, 13.5, 51), torch.linspace(0, 2, 21))
    highest = model.log_prob(torch.cartesian_prod(*axes)[:, None], tracers).amax(0)
    assert (model.fit(tracers).log_prob > highest - 0.01).all()


@pytest.mark.parametrize("kind", changes.KINDS)
def test_slowly_changed_tracers_move_the_mass_in_small_steps(kind):
    path = changes.path(th.Tracers(**drawn("elvis", 12.0, 30)), kind)
    fit = th.HaloModel("auto").fit(path)
    atypical = fit.p_unlike + fit.p_incomplete
    assert atypical[-1] > 1.5 * atypical[0]
    assert torch.stack([fit.lg_m200, fit.lg_m200_err_total]).diff().abs().max() < 0.01


def test_log_prob_is_the_function_behind_the_fit():
    tracers, model = th.read_tracers("milky-way"), th.HaloModel("auto")
    fit = model.fit(tracers)
    params = fit.params.clone().requires_grad_()
    value = model.log_prob(params, tracers)
    assert float(value.detach()) == pytest.approx(float(fit.log_prob), abs=1e-6)
    assert (torch.autograd.grad(value, params)[0] * fit.errors_total).abs().max() < 1
    assert torch.equal(
        model.log_prob(fit.params + 0.1, tracers, fit=fit),
        model.log_prob(fit.params + 0.1, tracers),
    )
    low, _, high = model.posterior_grid(tracers, size=21).interval("lg_m200")
    # A mixture's tails widen its standard deviation more than its central interval.
    assert 0.75 < (high - low) / 2 / fit.lg_m200_err_total < 1.05


def test_a_bulk_motion_is_found_and_does_not_add_to_the_mass():
    part = drawn("elvis", 12.0, 300)
    still, moving = (th.Tracers(**part | {"vx": part["vx"] + v}) for v in (0, 30))
    shifts = [
        float(model.fit(moving).lg_m200 - model.fit(still).lg_m200)
        for model in (th.HaloModel(), th.HaloModel(rigid=True))
    ]
    assert abs(shifts[0]) < shifts[1] / 3
    assert float(th.HaloModel().fit(moving).marginalized["centre_vx"]) == pytest.approx(22, abs=12)


def test_a_window_far_beyond_the_tracers_does_not_move_the_mass():
    part = {name: x for name, x in drawn("elvis", 12.0, 30).items() if name != "rmax"}
    near, far = (th.HaloModel().fit(th.Tracers(**part, rmax=x)) for x in (3e3, 1e6))
    assert float(far.lg_m200) == pytest.approx(float(near.lg_m200), abs=1e-3)
