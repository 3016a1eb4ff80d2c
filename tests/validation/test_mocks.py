import numpy as np
import pytest
import torch
from scipy import stats

import torchhalo as th
from tests import closed_form, sky
from tests.helpers import EXACT

WINDOW = th.RadialWindow(30, 300)


def slow(r, v_r, v_t):
    return 1 / (1 + (v_t / 150) ** 2 + (r / 200) ** 2)


def test_draws_under_a_selection_match_an_independent_sampler():
    random = np.random.default_rng(0)
    expected = np.stack(closed_form.spherical(*closed_form.draw(random, 12, 1, 30, 300, 60_000)))[
        :, 0
    ]
    expected = expected[:, random.random(60_000) < slow(*expected)]
    model = th.HaloModel(EXACT, [WINDOW, th.PhaseSpaceSelection(slow)], rigid=True)
    columns = th.mock_tracers(model, 12, 1, n_tracers=20_000, observables="heliocentric").columns
    found = closed_form.spherical(*sky.from_centre(**{k: x.numpy() for k, x in columns.items()}))
    assert min(stats.ks_2samp(a, b).pvalue for a, b in zip(found, expected, strict=True)) > 1e-3


@pytest.mark.parametrize(
    ("selection", "options"),
    [
        (
            [th.SurveyDepth.preset("walsh")],
            {"observables": "heliocentric", "errors": th.MockErrors(0.08, 5, 0.1)},
        ),
        (
            [th.VelocityWindow(700), th.Completeness(lambda r: r / (r + 50))],
            {
                "observables": "projected",
                "interloper_fraction": 0.2,
                "errors": th.MockErrors(v_los=30),
            },
        ),
        ([], {"observables": "v_t"}),
    ],
)
@pytest.mark.parametrize("rigid", [True, False])
def test_the_model_that_made_a_mock_fits_it(selection, options, rigid):
    model = th.HaloModel(selection=[WINDOW, *selection], draws=256, rigid=rigid)
    fit = model.fit(th.mock_tracers(model, 12.2, 0.92, n_tracers=3000, **options))
    assert (fit.n_tracers, fit.n_cut) == (3000, 0)
    truth = torch.tensor([12.2, 0.92, 0.2])[: len(fit.names)]
    assert ((fit.params - truth).abs() < 3 * (fit.errors if rigid else fit.errors_total)).all()


def test_a_seed_fixes_the_mock():
    model = th.HaloModel(selection=WINDOW)
    first, again, other = (
        th.mock_tracers(model, 12, n_tracers=5, seed=seed)["x"] for seed in (1, 1, 2)
    )
    assert torch.equal(first, again)
    assert not torch.equal(first, other)


@pytest.mark.parametrize(
    ("selection", "options", "cause"),
    [
        (None, {}, "both limits"),
        (WINDOW, {"errors": th.MockErrors(pm=0.1)}, "errors are for heliocentric"),
        (WINDOW, {"interloper_fraction": 0.2}, "interlopers need"),
        (WINDOW, {"lg_c": 10}, "lg c between"),
        ([WINDOW, th.Completeness(torch.zeros_like)], {}, "almost no tracer"),
    ],
)
def test_an_impossible_mock_is_refused(selection, options, cause):
    with pytest.raises(th.InputError, match=cause):
        th.mock_tracers(th.HaloModel(selection=selection), 12, n_tracers=5, **options)
