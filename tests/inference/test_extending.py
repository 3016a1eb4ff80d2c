"""An effect or a potential of one's own is one class, and gets fits, errors and files."""

from dataclasses import dataclass

import numpy as np
import pytest
import torch

import torchhalo as th
from tests import closed_form, steady
from tests.helpers import EXACT, assert_honest, halos

WINDOW = th.RadialWindow(30, 300)


@dataclass(frozen=True)
class Expansion(th.Effect):
    """Every tracer recedes from the centre at `rate` times its radius."""

    hidden: bool = False
    needs_vectors = True

    @property
    def parameters(self):
        return (th.Parameter("rate", -3, 3, 0.5, unit="km/(s kpc)", hidden=self.hidden),)

    def log_prior(self, values):
        return -0.5 * values["rate"] ** 2

    def at_nodes(self, data, host):
        axes = [axis for axis in "xyz" if f"v{axis}" in data]
        return {f"v{a}": data[f"v{a}"] - host("rate") * (data["r"] * data[f"n{a}"]) for a in axes}

    def mock_motion(self, position, velocity, truth):
        return velocity + truth["rate"][:, None] * position


def expanding(n_halos, size=100):
    position, velocity = closed_form.draw(*halos(0, n_halos), 30, 300, size)
    return th.Tracers(**closed_form.cartesian(position, velocity + 0.6 * position))


def test_a_toy_effect_mends_the_fit_and_is_stored(tmp_path):
    tracers = expanding(2000)
    assert th.HaloModel(EXACT, WINDOW, rigid=True).fit(tracers).lg_m200.mean() > 12.05
    fit = th.HaloModel(EXACT, WINDOW, effects=[Expansion()], rigid=True).fit(tracers)
    assert fit.names == ("lg_m200", "lg_c", "rate")
    assert_honest(fit, 12)
    default = th.HaloModel(EXACT, WINDOW, effects=[Expansion()]).fit(expanding(300))
    assert_honest(default, 12, 0.03, (0.63, 0.9))
    assert default.params[:, 2].mean() == pytest.approx(0.6, abs=0.03)
    assert fit.params[:, 2].mean() == pytest.approx(0.6, abs=0.02)
    th.save_fit(fit, tmp_path / "fit.ecsv")
    assert "name: rate_err, unit: km / (kpc s)" in (tmp_path / "fit.ecsv").read_text()


def test_a_toy_effect_draws_its_own_mocks():
    model = th.HaloModel(selection=WINDOW, effects=[Expansion()])
    tracers = th.mock_tracers(model, 12.0, n_tracers=3000, truth={"rate": -0.4})
    assert model.fit(tracers).params[2] == pytest.approx(-0.4, abs=0.04)
    with pytest.raises(th.InputError, match="no effect of the model takes speed"):
        th.mock_tracers(model, 12.0, n_tracers=10, truth={"speed": 1})


@pytest.mark.parametrize("rigid", [True, False])
def test_a_hidden_parameter_is_integrated_out_and_reported(tmp_path, rigid):
    tracers = expanding(2)
    shown, model = (
        th.HaloModel("elvis", WINDOW, effects=[Expansion(x)], rigid=rigid) for x in (False, True)
    )
    fit, joint = model.fit(tracers), shown.fit(tracers)
    near = 0 if rigid else 2e-3  # the climb takes a shown parameter by its logit
    assert fit.params.numpy() == pytest.approx(joint.params[:, :2].numpy(), abs=near)
    assert (fit.marginalized["rate_err"] - joint.errors[:, 2]).abs().max() <= near
    assert fit.to_records()[0]["rate"] == pytest.approx(float(joint.params[0, 2]), abs=near)

    rate = torch.linspace(-3, 3, 601, dtype=torch.float64)
    points = torch.cat([fit.params.expand(601, 2, 2), rate[:, None, None].expand(601, 2, 1)], -1)
    by_sum = shown.log_prob(points, tracers).logsumexp(0) + np.log(0.01)
    assert model.log_prob(fit.params, tracers).numpy() == pytest.approx(
        by_sum.numpy(), abs=1e-4 + 10 * near
    )
    assert model.tracer_posteriors(tracers, fit)["pull"].isfinite().all()
    th.save_fit(fit, tmp_path / "fit.h5")
    assert th.load_fit(tmp_path / "fit.h5").to_records() == fit.to_records()


def test_two_parameters_cannot_share_a_name():
    with pytest.raises(th.InputError, match="name a parameter rate"):
        th.HaloModel(effects=[Expansion(), Expansion(True)]).fit(expanding(1))


class Hernquist(th.Profile):
    def mass(self, x):
        return (x / (1 + x)) ** 2


def test_a_toy_potential_is_one_class():
    r200 = closed_form.r200(12.0)

    def mass(r):
        return 1e12 * (r / (r + r200 / 5)) ** 2 / (5 / 6) ** 2

    tracers = th.Tracers(**steady.draw(np.random.default_rng(0), mass, (10, 300), 3000))
    fit = th.HaloModel("free", th.RadialWindow(10, 300), profile=Hernquist(), prior="flat").fit(
        tracers
    )
    assert (abs(fit.params.numpy() - [12, np.log10(5)]) < 3 * fit.errors.numpy()).all()
    assert float(fit.enclosed_mass(50)) == pytest.approx(mass(50), rel=0.06)
