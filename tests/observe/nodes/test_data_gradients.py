"""ln p and a fit are differentiable in every column, with gaps and zeros among the rows."""

import numpy as np
import pytest
import torch

import torchhalo as th
from tests.helpers import tensor

GAP = np.nan
WINDOW = th.RadialWindow(30, 300)
FADES = th.Completeness.from_points([30, 150, 300], [1, 0.7, 0.3])
SLOW = th.PhaseSpaceSelection(lambda r, v_r, v_t: 1 / (1 + (v_t / 300) ** 2), (4, 10, 6))
CENTRE = {"centre": th.MovingCentre()}

# The second row moves radially, and the last is outside the window.
CARTESIAN = {
    "x": [50, 80, -90, 52, 500],
    "y": [20, 0, 100, 25, 0],
    "z": [-30, 0, 60, -28, 0],
    "vx": [100, -70, GAP, 90, 10],
    "vy": [-40, 0, GAP, -30, 10],
    "vz": [120, 0, GAP, 110, 10],
}
SPHERICAL = {
    "r": [50, 80, 120, 150, 200, 90, 70, 60],
    "v_r": [100, -70, 40, GAP, GAP, GAP, 50, GAP],
    "v_t": [130, 0, GAP, 90, GAP, GAP, GAP, 80],
    "v_tot": [GAP, GAP, GAP, GAP, 110, GAP, 140, 170],
}
# Narrow, wide, exact, partly exact, then without v_los, proper motions or both.
SKY = {
    "ra": [150, 30, 260, 80, 200, 310, 10],
    "dec": [20, -50, 60, -10, 5, -30, 40],
    "distance": [60, 180, 90, 120, 75, 140, 100],
    "v_los": [90, -20, -200, 150, GAP, 40, GAP],
    "pmra": [0.2, 0.1, -0.1, 0.3, -0.2, GAP, GAP],
    "pmdec": [-0.6, -0.2, -0.2, -0.3, -0.4, GAP, GAP],
    "distance_err": [3, 12, 0, 0, 4, GAP, 6],
    "v_los_err": [2, 30, 0, 5, GAP, 3, GAP],
    "pmra_err": [0.03, 0.3, 0, 0, 0.05, GAP, GAP],
    "pmdec_err": [0.04, 0.2, 0, 0.06, 0.07, GAP, GAP],
    "pm_corr": [0.3, -0.5, 0, 0.2, GAP, GAP, GAP],
    "M_V": [-6, -9, GAP, -8, -5, -10, -7],
}
LOPSIDED = SKY | {
    "distance_err_lo": [2, 9, GAP, GAP, 3, 5, 4],
    "distance_err_hi": [3, 20, GAP, GAP, 3, GAP, 7],
    "pmra_err_lo": [0.03, 0.2, GAP, GAP, 0.04, GAP, GAP],
    "pmra_err_hi": [0.04, 0.4, GAP, GAP, GAP, GAP, GAP],
}
PROJECTED = {
    "r_proj": [50, 80, 120, 150, 200, 260],
    "v_los": [100, -70, 0, GAP, 300, -30],
    "v_los_err": [10, 0, 20, GAP, 150, GAP],
}
CYLINDER = th.VelocityWindow(600)
CASES = {
    "cartesian": (CARTESIAN, [FADES], {}),
    "cartesian effects": (CARTESIAN, [SLOW], CENTRE | {"temper_clumps": True}),
    "stack": (
        CARTESIAN | {"host_property": [10, 10.2, 10.4, 10.6, 10.8]},
        [],
        {"power_law": th.PowerLaw(10.3)},
    ),
    "spherical": (SPHERICAL, [], {}),
    "spherical selection": (SPHERICAL, [SLOW], {}),
    "own windows": (SPHERICAL | {"rmax": [210, 220, 230, GAP, 250, 260, 270, 280]}, [], {}),
    "sky": (SKY, [], {}),
    "sky selection": (LOPSIDED, [FADES, th.SurveyDepth.preset("des")], {"pm_error_floor": 0.02}),
    "sky effects": (LOPSIDED, [SLOW], CENTRE | {"temper_clumps": True}),
    "projected": (PROJECTED, [CYLINDER, FADES], {"interlopers": False}),
    "interlopers": (PROJECTED, [CYLINDER], {}),
}


def table(columns):
    """Sizes are even functions of their leaves, so that a step from zero stays valid."""
    sizes = [name for name in columns if "_err" in name or name == "v_t"]
    return th.Tracers(**columns | {name: columns[name].abs() for name in sizes})


@pytest.mark.parametrize("case", CASES)
@pytest.mark.parametrize("rigid", [True, False])
def test_log_prob_is_differentiable_in_every_column(case, rigid):
    given, selection, options = CASES[case]
    options = options | {"rigid": rigid}
    model = th.HaloModel(selection=[WINDOW, *selection], draws=256, **options)
    columns = {name: tensor(values) for name, values in given.items()}
    params = tensor([12.1, 0.9, 0.5, -8, 4])[: len(model.bind(table(columns)).names)]

    def log_prob(*values):
        return model.log_prob(params, table(dict(zip(columns, values, strict=True))))

    leaves = [x.clone().requires_grad_() for x in columns.values()]
    slopes = torch.autograd.grad(log_prob(*leaves), leaves, materialize_grads=True)
    functional = torch.func.grad(lambda values: log_prob(*values))(list(columns.values()))
    for name, slope, again in zip(columns, slopes, functional, strict=True):
        assert slope.isfinite().all(), name
        assert not slope[columns[name].isnan()].any(), name
        assert torch.allclose(slope, again), name
    atol, rtol = (1e-7, 1e-4) if rigid else (1e-5, 1e-3)  # a climb stops a little short of its peak
    assert torch.autograd.gradcheck(log_prob, leaves, fast_mode=True, atol=atol, rtol=rtol)


def test_the_default_posterior_follows_the_data_through_its_departures():
    model = th.HaloModel(selection=WINDOW)
    columns = th.mock_tracers(model, 12.0, n_tracers=30).columns

    def log_prob(factor):
        changed = {"vx": columns["vx"] * factor, "z": columns["z"] * factor}
        return model.log_prob([12.1, 0.9], th.Tracers(**columns | changed))

    expected = (log_prob(1.0001) - log_prob(0.9999)) / 0.0002
    assert float(torch.func.grad(log_prob)(tensor(1.0))) == pytest.approx(float(expected), rel=0.01)


def test_a_zero_point_of_proper_motions_can_be_learned():
    model = th.HaloModel(selection=th.RadialWindow(20, 400), rigid=True)
    errors = th.MockErrors(0.02, 2, 0.02)
    rows = th.mock_tracers(
        model, 12.0, 0.94, n_tracers=600, observables="heliocentric", errors=errors
    )
    shifted = rows["pmra"] + 0.1
    shifted[::7] = GAP
    gaps = {"pmdec": rows["pmdec"].where(~shifted.isnan(), GAP)}
    zero_point = tensor(0.0).requires_grad_()
    optimiser = torch.optim.LBFGS([zero_point], max_iter=5, lr=0.05, line_search_fn="strong_wolfe")

    def loss():
        optimiser.zero_grad()
        tracers = th.Tracers(**rows.columns | gaps | {"pmra": shifted - zero_point})
        value = -model.log_prob([12.0, 0.94], tracers)
        value.backward()
        return value

    optimiser.step(loss)
    assert zero_point.item() == pytest.approx(0.1, abs=0.02)


@pytest.mark.parametrize("observables", ["heliocentric", "projected"])
def test_the_gradient_through_a_fit_with_errors_and_gaps_matches_refitting(observables):
    on_sky = observables == "heliocentric"
    model = th.HaloModel(selection=[WINDOW] if on_sky else [WINDOW, CYLINDER])
    errors = th.MockErrors(0.05, 5, 0.05) if on_sky else th.MockErrors(v_los=25)
    columns = th.mock_tracers(model, 12.0, n_tracers=40, observables=observables, errors=errors)
    columns = {name: x.clone() for name, x in columns.columns.items()}
    columns["v_los"][:4] = GAP
    steps = {"v_los": 0.5, "v_los_err": 0.5}
    if on_sky:
        columns["pmra"][2:8] = columns["pmdec"][2:8] = GAP
        steps |= {"distance": 0.02, "distance_err": 0.02, "pmra": 1e-3, "pmdec_err": 1e-4}
    else:
        steps |= {"r_proj": 0.02}
    leaves = {name: x.clone().requires_grad_() for name, x in columns.items()}
    model.fit(th.Tracers(**leaves)).lg_m200.backward()

    for name, size in steps.items():
        step = size * leaves[name].grad.sign()  # so that the rows do not cancel
        up, down = (
            model.fit(th.Tracers(**columns | {name: columns[name] + side * step})).lg_m200
            for side in (1, -1)
        )
        assert float(leaves[name].grad @ step) == pytest.approx(float(up - down) / 2, rel=0.01), (
            name
        )
