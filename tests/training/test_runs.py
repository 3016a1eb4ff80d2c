from dataclasses import replace

import pytest
import torch

import torchhalo as th
from torchhalo.training.flow import FlowFit

FLOW = {"kind": "flow", "epochs": 3, "paper_scaling": True}


def test_a_flow_repeats_with_its_seed_and_resumes_where_it_stopped(
    small_simulation, tmp_path, monkeypatch
):
    state = torch.get_rng_state()
    whole = th.train_template(small_simulation, **FLOW)
    assert torch.equal(state, torch.get_rng_state())
    other = th.train_template(small_simulation, **FLOW, seed=1)
    assert not torch.equal(whole.spline.coefficients, other.spline.coefficients)

    steps, step = [], FlowFit.training_step

    def counted(self, batch):
        steps.append(self.global_step)
        if steps == list(range(91)):
            raise MemoryError
        return step(self, batch)

    monkeypatch.setattr(FlowFit, "training_step", counted)
    with pytest.raises(MemoryError):
        th.train_template(small_simulation, **FLOW, checkpoint=tmp_path)
    resumed = th.train_template(small_simulation, **FLOW, checkpoint=tmp_path)
    assert steps[91:] == list(range(80, 120))
    assert (resumed.spline.coefficients - whole.spline.coefficients).abs().max() < 1e-9


def test_the_kernel_is_narrower_than_the_papers_unless_asked(small_simulation):
    chosen, papers = (
        th.train_template(small_simulation, kind="kde", paper_scaling=True, **options)
        for options in ({}, {"scale": 1})
    )
    assert chosen.info.provenance["kernel_scale"] < papers.info.provenance["kernel_scale"] == 1


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"kind": "forest"}, "unknown kind"),
        ({"epochs": 3}, "no option 'epochs'"),
        ({"smoothing": -1}, "positive number"),
        ({"kind": "flow", "epochs": 2.5}, "whole number"),
        ({"kind": "flow", "bake": 3}, "true or false"),
        ({"device": "abacus"}, "device"),
    ],
)
def test_a_wrong_option_is_named(small_simulation, options, cause):
    with pytest.raises(th.InputError, match=cause):
        th.train_template(small_simulation, **options)


def test_too_few_satellites(small_simulation):
    with pytest.raises(th.InputError, match="at least 100 satellites"):
        th.train_template(small_simulation.select_satellites(torch.arange(3000) < 50))


def test_degenerate_orbits(small_simulation):
    radial = replace(small_simulation, velocity=0.5 * small_simulation.position)
    with pytest.raises(th.InputError, match="all radial"):
        th.train_template(radial)
