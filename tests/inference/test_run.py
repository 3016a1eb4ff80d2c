import numpy as np
import pytest
import torch
from scipy.optimize import minimize

import torchhalo as th
from tests import closed_form
from tests.helpers import EXACT, mock_columns, tensor

WINDOW = th.RadialWindow(30, 300)
MODEL = th.HaloModel(selection=WINDOW)
RIGID = th.HaloModel(selection=WINDOW, rigid=True)


def single(seed=0, size=40):
    return th.Tracers(**{name: x[0] for name, x in mock_columns(seed, 1, size).items()})


@pytest.mark.parametrize("prior", ["mc", "flat", ["mc", "hmf"]])
def test_a_rigid_fit_is_the_maximum_of_scipy_with_the_errors_of_autograd(prior):
    model = th.HaloModel(selection=WINDOW, prior=prior, rigid=True)
    tracers = th.mock_tracers(model, 12.0, n_tracers=40)
    fit, posterior = model.fit(tracers), model.bind(tracers)
    best = minimize(
        lambda x: -float(posterior.log_prob(x)), [12, 1], method="Nelder-Mead", tol=1e-7
    )
    assert fit.params == pytest.approx(best.x, abs=1e-4)
    assert float(fit.log_prob) == pytest.approx(-best.fun, abs=1e-6)
    covariance = torch.autograd.functional.hessian(posterior.log_prob, fit.params).neg().inverse()
    assert fit.errors == pytest.approx(covariance.diag().sqrt(), rel=5e-3)


def test_halos_from_1e10_to_1e15_converge_unaided():
    lg_m = np.repeat(np.arange(10.0, 15.1), 100)
    window = th.RadialWindow(0.15 * closed_form.r200(lg_m), 1.3 * closed_form.r200(lg_m))
    model = th.HaloModel(selection=window)
    fit = model.fit(th.mock_tracers(model, lg_m, n_tracers=40))
    assert fit.converged.all()
    assert (fit.lg_m200.numpy() - lg_m).reshape(6, -1).mean(1) == pytest.approx(0, abs=0.025)


def test_values_and_gradients_are_finite_for_any_halo_and_orbit():
    circular = float(th.Halo(tensor(12), tensor(1)).enclosed_mass(100) * closed_form.G / 100) ** 0.5
    columns = {
        "r": [100, 100, 100, 100, 30],
        "v_r": [0, 150, 0, 3000, 0],
        "v_t": [circular, 0, 0, 3000, 1e-8],
    }
    params = torch.cartesian_prod(
        tensor(np.arange(9, 16.1, 1.0)), tensor([0, 0.5, 1, 1.5, 2])
    ).requires_grad_()
    for names in (("v_r", "v_t"), ("v_r",), ("v_t",), ()):
        value = MODEL.log_prob(params, th.Tracers(r=columns["r"], **{k: columns[k] for k in names}))
        assert value.isfinite().all()
        assert torch.autograd.grad(value.sum(), params)[0].isfinite().all()


def test_the_gradient_points_home_from_far_away():
    params = tensor([[9, 1], [10, 1], [14, 1], [16, 1]]).requires_grad_()
    (slope,) = torch.autograd.grad(MODEL.log_prob(params, single()).sum(), params)
    assert slope[:, 0].sign().tolist() == [1, 1, -1, -1]


def test_gradients_reach_the_data():
    def log_prob(r, v_r, v_t):
        return MODEL.log_prob([12, 1], th.Tracers(r=r, v_r=v_r, v_t=v_t))

    columns = [tensor(x).requires_grad_() for x in ([60, 200], [90, -40], [150, 70])]
    assert torch.autograd.gradcheck(log_prob, columns)


def test_a_result_does_not_depend_on_the_batch_or_the_order_of_rows():
    alone = [single(seed, size) for seed, size in enumerate((3, 40, 700))]
    columns = {name: torch.cat([one[name] for one in alone]) for name in alone[0].columns}
    order = np.random.default_rng(0).permutation(743)
    labels = np.repeat(["a", "b", "c"], [3, 40, 700])
    fit = MODEL.fit(th.Tracers(halo=labels[order], **{k: x[order] for k, x in columns.items()}))
    for label, one in zip("abc", alone, strict=True):
        assert fit.params[fit.labels.index(label)] == pytest.approx(MODEL.fit(one).params, abs=1e-7)


def test_chunks_change_nothing(monkeypatch):
    tracers = th.Tracers(**mock_columns(0, 12)).select(np.random.default_rng(0).permutation(480))
    whole = MODEL.fit(tracers)
    monkeypatch.setattr("torchhalo.inference.problem._CHUNK_NODES", 200)
    monkeypatch.setattr("torchhalo.observe.terms._BLOCK", {"cpu": 100})
    pieces = MODEL.fit(tracers)
    assert pieces.params.numpy() == pytest.approx(whole.params.numpy(), abs=1e-7)  # a free DF's
    assert torch.equal(pieces.tracer_kind, whole.tracer_kind)


def test_a_huge_halo_does_not_pad_the_others():
    r = np.random.default_rng(0).uniform(30, 300, 104_000)
    halo = np.concatenate([np.zeros(100_000, int), np.arange(1, 101).repeat(40)])
    (likelihood,) = RIGID.bind(th.Tracers(r=r, v_r=50.0, v_t=90.0, halo=halo)).likelihoods
    assert sum(len(term) * term.n_nodes for term in likelihood.terms) == 104_000


def test_an_empty_halo_is_flagged_and_spoils_no_other():
    with pytest.warns(th.HaloWarning, match=r"1 of 2 halos \(far\): no tracer lies in the window"):
        fit = MODEL.fit(
            th.Tracers(r=[50, 90, 900], v_r=[100, -60, 80], halo=["near", "near", "far"])
        )
    assert fit.converged.tolist() == [True, False]
    assert fit.to_records()[1]["lg_m200"] is None


def test_a_fit_at_a_bound_says_so():
    with pytest.warns(th.HaloWarning, match="ran to its bound"):
        fit = th.HaloModel(selection=WINDOW, prior="flat", rigid=True).fit(
            th.Tracers(**mock_columns(0, 100, 3))
        )
    assert torch.equal(fit.at_bound, (fit.lg_c == 0) | (fit.lg_c == 2))
    assert fit.converged.all()


def test_a_mass_far_outside_the_template_names_a_better_one():
    model = th.HaloModel(selection=th.RadialWindow(150, 1000))
    with pytest.warns(th.HaloWarning, match="use --template galaxies"):
        assert not model.fit(th.mock_tracers(model, 14.0, n_tracers=40)).in_range


@pytest.mark.parametrize(
    ("model", "words"), [(MODEL, "far too fast"), (RIGID, "over 1.5 times the escape speed")]
)
def test_a_wildly_unbound_tracer_is_named(model, words):
    tracers = single(size=200)
    tracers["vx"][7] = 1500
    with pytest.warns(th.HaloWarning, match=f"row 8: {words}"):
        assert model.fit(tracers).tracer_flags.nonzero().tolist() == [[7]]


def test_an_outside_measurement_combines_as_a_gaussian():
    plain = RIGID.fit(single(size=400)).enclosed_mass_band(100)
    mass, error = float(plain.centre), float(plain.high - plain.low) / 2
    prior = ["mc", th.EnclosedMass(100, mass + error, error)]
    joint = (
        th.HaloModel(selection=WINDOW, prior=prior, rigid=True)
        .fit(single(size=400))
        .enclosed_mass_band(100)
    )
    assert float(joint.centre - mass) / error == pytest.approx(0.5, abs=0.05)
    assert float(joint.high - joint.low) / 2 / error == pytest.approx(0.5**0.5, abs=0.05)


def test_a_prior_that_tilts_moves_the_mass_by_its_variance():
    plain = RIGID.fit(single(size=400))
    tilted = th.HaloModel(
        selection=WINDOW, prior=["mc", lambda halo: -5 * halo.lg_m200], rigid=True
    ).fit(single(size=400))
    assert float(tilted.lg_m200 - plain.lg_m200) == pytest.approx(
        -5 * float(plain.covariance[0, 0]), rel=0.03
    )


def test_total_errors_add_the_scatter_of_the_template():
    info, own = MODEL.template.info, th.mock_tracers(MODEL, 12.0, n_tracers=40)
    rigid, default = RIGID.fit(own), MODEL.fit(own)
    total = np.hypot(float(rigid.lg_m200_err), info.scatter.lg_m200)
    assert float(rigid.lg_m200_err_total) == pytest.approx(total, rel=0.01)
    # Here it is an offset in speed, and the positions say a little about the mass too.
    added = (default.lg_m200_err_total**2 - default.lg_m200_err**2).sqrt()
    assert 0.6 < added / info.departures.scatter < 1.1
    uncalibrated = th.HaloModel(EXACT, WINDOW, rigid=True).fit(single())
    assert uncalibrated.lg_c_err_total == uncalibrated.lg_c_err


def test_a_fit_changes_no_global_state():
    before = torch.get_rng_state(), torch.get_default_dtype(), torch.get_num_threads()
    MODEL.fit(th.mock_tracers(MODEL, 12, n_tracers=10))
    assert torch.equal(before[0], torch.get_rng_state())
    assert before[1:] == (torch.get_default_dtype(), torch.get_num_threads())


@pytest.mark.parametrize(
    ("call", "cause"),
    [
        (lambda: th.HaloModel(prior="jeffreys"), "unknown prior"),
        (lambda: th.HaloModel(prior=None), "unknown prior"),
        (lambda: th.HaloModel(draws=3), "draws"),
        (lambda: MODEL.fit({"r": [50]}), "expected Tracers"),
        (lambda: MODEL.log_prob([12, 1, 0], single()), "params must have shape"),
        (lambda: MODEL.to("abacus"), "device"),
        (
            lambda: th.HaloModel(centre=th.MovingCentre()).fit(th.Tracers(r=[50])),
            "needs directions",
        ),
        (lambda: th.HaloModel(power_law=th.PowerLaw(10)).fit(single()), "host_property"),
    ],
)
def test_misuse_names_its_cause(call, cause):
    with pytest.raises(th.InputError, match=cause):
        call()
