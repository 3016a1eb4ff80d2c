import numpy as np
import pytest
import torch
from astropy.table import Table

import torchhalo as th
from experiments.lmc_passage import MASS, Run
from tests.helpers import tensor
from torchhalo.effects.rewinding import Rewinding, states
from torchhalo.physics.mass_model import MassModel

WINDOW = th.RadialWindow(30, 300)
AXES = ("x", "y", "z", "vx", "vy", "vz")
EFFECT = th.LMC(MASS)  # shared, as it keeps its orbits


def model(effect=EFFECT, template="elvis", selection=WINDOW, **options):
    options.setdefault("rigid", template != "free")
    return th.HaloModel(template, selection, effects=[effect] if effect else [], **options)


@pytest.fixture(scope="module")
def calm():
    return th.mock_tracers(model(None), 12.0, 1.0, n_tracers=30)


@pytest.fixture(scope="module")
def passed(data):
    """The same tracers without the passage, and after an N-body run's."""
    drawn = th.mock_tracers(
        model(None, selection=th.RadialWindow(2, 900)), 12, 0.94, n_tracers=3000
    )
    before = np.stack([drawn[axis] for axis in AXES], -1)
    halo = 1e12, 10**0.94, float(th.Halo(tensor(12), tensor(0.94)).r200)
    after = np.hstack(Run(data / "milky_way/lmc_passage.csv").carry(*np.hsplit(before, 2), *halo))
    return [th.Tracers(**dict(zip(AXES, x.T, strict=True))) for x in (before, after)]


def test_the_bias_of_a_passage_is_removed(passed):
    truth, ignored = (float(model(None).fit(tracers).lg_m200) for tracers in passed)
    assert ignored > truth + 0.07
    assert float(model().fit(passed[1]).lg_m200) == pytest.approx(truth, abs=0.03)


def test_a_moving_centre_finds_no_reflex_left(passed):
    alone, both = (model(x, centre=th.MovingCentre()).fit(passed[1]) for x in (None, EFFECT))
    assert alone.params[2:].norm() > 25
    assert both.params[2:].norm() < 12
    assert float(both.lg_m200) == pytest.approx(float(model().fit(passed[1]).lg_m200), abs=0.005)


def test_the_mass_of_the_lmc_is_recovered(passed):
    fit = model(th.LMC("fit", prior=(7e10, 0.5))).fit(passed[1].select(slice(400)))
    error = float(fit.covariance[2, 2].sqrt())
    assert error < 0.15
    assert abs(float(fit.params[2]) - np.log10(MASS)) < 2.5 * error


@pytest.mark.parametrize("template", ["elvis", "free"])
def test_a_massless_lmc_changes_nothing(calm, template):
    without, massless = (model(x, template).fit(calm) for x in (None, th.LMC(0)))
    assert massless.params.numpy() == pytest.approx(without.params.numpy(), abs=1e-4)


@pytest.mark.parametrize("plunging", [False, True])
def test_the_polynomials_give_the_energies_and_momenta_of_integrated_orbits(calm, plunging):
    x, v = torch.stack([calm[axis] for axis in AXES])[..., None].chunk(2)
    masses, (lg_m, lg_c) = MassModel(), tensor([12.07, 0.87]).view(2, 1, 1)
    if plunging:  # like globular clusters, in a dense Galaxy
        x = x / 5
        v = v / 3 + x * (x * v).sum(0) / x.square().sum(0)
        masses, lg_m = MassModel(baryons=th.read_baryons("milky-way", contract=True)), lg_m + 0.4
    rewinding = Rewinding(masses, MASS, EFFECT._today(th.Sun()), 2.0)
    halo, r = masses.halo(lg_m, lg_c), x.norm(dim=0)
    data = {"r": r} | dict(zip(("nx", "ny", "nz", *AXES[3:]), (*(x / r), *v), strict=True))
    state = {"lmc_lg_m200": lg_m, "lmc_lg_c": lg_c}
    fitted = states(rewinding.at_nodes(data, lambda name: state[name].expand_as(r))).chunk(2)
    then = rewinding.passage(halo, tensor([[MASS]]), 4).rewound(x, v, torch.zeros(1, 1).long())

    def integrals(x, v):
        energy = halo.potential(x.norm(dim=0)) + v.square().sum(0) / 2
        return torch.cat([energy, torch.linalg.cross(x, v, dim=0).norm(dim=0)], 1)

    error, change = ((integrals(*y) - integrals(*then)).abs().mean(0) for y in (fitted, (x, v)))
    # Forces are softened near the centre, so plunging orbits are only roughly corrected.
    assert (error < (0.6 if plunging else 0.1) * change).all()


def test_derivatives_in_the_parameters_and_in_the_data(calm):
    few, fitted = calm.select(slice(4)), model(th.LMC("fit", lookback=0.5))
    posterior, params = fitted.bind(few), tensor([12.03, 0.98, 11.1])
    assert torch.autograd.gradcheck(posterior.log_prob, params.clone().requires_grad_())
    hessian = torch.autograd.functional.hessian(posterior.log_prob, params)
    by_jets = posterior.derivatives(params[None])[2][0]
    assert by_jets.numpy() == pytest.approx(hessian.numpy(), rel=1e-6)

    known = model(th.LMC(lookback=0.5))

    def log_prob(shift):
        columns = {axis: few[axis] + shift[k // 3] for k, axis in enumerate(AXES)}
        return known.log_prob(params[:2], th.Tracers(**columns))

    assert torch.autograd.gradcheck(log_prob, tensor([0, 0]).requires_grad_(), eps=1e-4)


def test_one_effect_serves_models_with_different_masses(calm):
    shared, own, params = th.LMC(lookback=0.5), th.LMC(lookback=0.5), tensor([12.0, 1.0])
    model(shared).log_prob(params, calm)
    assert model(shared, h0=50).log_prob(params, calm) == model(own, h0=50).log_prob(params, calm)


def test_single_precision_on_the_device(calm, device):
    with torch.device("meta"):
        single = model().to(device, torch.float32).fit(calm)
    assert single.params.cpu().numpy() == pytest.approx(model().fit(calm).params.numpy(), abs=2e-3)


def test_the_known_companions_are_found(data):
    path = data / "milky_way" / "lvdb_dwarf_mw.csv"
    dwarfs = th.read_tracers(path)
    ((rows, _),) = EFFECT.strangers(dwarfs, model()._options)
    known = set(th.read_tracers(path, where=["host == lmc"]).names) | {"LMC"}
    found = set(dwarfs.describe(rows))
    assert found == known


def test_errors_missing_velocities_baryons_and_a_free_population(calm):
    errors = th.MockErrors(0.03, 2, 0.02)
    seen = th.mock_tracers(model(None), 12, n_tracers=8, observables="heliocentric", errors=errors)
    columns = {name: x.clone() for name, x in seen.columns.items()}
    for row, names in enumerate((["v_los"], ["pmra", "pmdec"], ["v_los", "pmra", "pmdec"])):
        for name in names:
            columns[name][row] = torch.nan
    populations = [th.Population(name, WINDOW) for name in ("elvis", "free")]
    options = {"populations": populations, "baryons": "milky-way", "draws": 256, "rigid": True}
    none, massless, real = (
        th.HaloModel(effects=effects, **options).fit([th.Tracers(**columns), calm])
        for effects in ([], [th.LMC(0, lookback=0.5)], [th.LMC(lookback=0.5)])
    )
    assert real.converged
    assert abs(real.lg_m200 - none.lg_m200) > 0.005
    assert massless.params.numpy() == pytest.approx(none.params.numpy(), abs=1e-3)


def test_the_command_names_what_it_leaves_out_and_gives_orbits(run, calm, tmp_path):
    x, v = EFFECT._today(th.Sun())
    table = Table({"name": [f"dwarf {k}" for k in range(30)]} | {k: calm[k].numpy() for k in AXES})
    table.add_row(["LMC", *x, *v])
    table.add_row(["companion", *np.add(x, (8, 0, 0)), *np.add(v, (0, 70, 0))])
    table.write(path := tmp_path / "dwarfs.csv")
    command = "fit", path, "--lmc", "1.5e11", "--rigid", "--rmin", 30, "--rmax", 300
    status, out, _ = run(*command, "--tracer-output", tmp_path / "orbits.csv")
    assert status == 0
    assert "LMC, companion" in out
    assert "the Galaxy alone" in out
    assert "1.50 x 1e11 Msun (assumed)" in out
    orbits = Table.read(tmp_path / "orbits.csv")
    assert orbits["lmc_approach"][-1] < 9 < np.median(orbits["lmc_approach"][:30])
    assert np.median(orbits["pericentre"][:30] / orbits["apocentre"][:30]) < 0.5
    assert orbits["r"][:30].data == pytest.approx(np.linalg.norm([calm[k] for k in "xyz"], axis=0))

    table["x"], table["vx"] = -table["x"], -table["vx"]
    table.write(path, overwrite=True)
    status, _, error = run(*command)
    assert status == 2
    assert "the Sun is at x < 0" in error


@pytest.mark.parametrize(
    ("flags", "words"),
    [
        ("--lmc heavy", "such as 1.5e11"),
        ("--lmc nan", "such as 1.5e11"),
        ("--lmc 1.5e11 --moving-centre 30 --centre-velocity 0 0 30", "remove it twice"),
    ],
)
def test_bad_flags(run, flags, words):
    status, _, error = run("fit", "milky-way", *flags.split())
    assert status == 2
    assert words in error


def test_tables_that_it_cannot_serve(calm):
    with pytest.raises(th.InputError, match="needs directions"):
        model().fit(th.Tracers(r=[50.0, 90.0], v_r=[10.0, -80.0]))
    fast = th.Tracers(**{axis: calm[axis] * (3 if "v" in axis else 1) for axis in AXES})
    assert any("far from the Milky Way" in str(notice) for notice in model().fit(fast).warnings)
