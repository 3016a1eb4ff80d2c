from dataclasses import fields

import pytest
import torch

import torchhalo as th
from tests.helpers import mock_columns
from torchhalo.data.tables.read import read_table

LABELS = ["=SUM(A1)", "Boötes [bold]"]


@pytest.fixture(scope="module")
def fit():
    columns = {name: x.ravel() for name, x in mock_columns(0, 2).items()}
    tracers = th.Tracers(**columns, halo=[LABELS[0]] * 40 + [LABELS[1]] * 40)
    return th.HaloModel("elvis-flow", centre=th.MovingCentre(25), h0=68).fit(tracers)


def test_hdf5_loads_back_whole(fit, tmp_path):
    th.save_fit(fit, tmp_path / "fit.h5")
    copy = th.load_fit(tmp_path / "fit.h5")
    for name in {field.name for field in fields(fit)} - {"templates"}:
        own, other = getattr(fit, name), getattr(copy, name)
        if isinstance(own, torch.Tensor) or name in ("marginalized", "df_record"):
            torch.testing.assert_close(own, other, rtol=0, atol=0, equal_nan=True)
        else:
            assert own == other
    assert copy.templates[0].info == fit.templates[0].info
    assert torch.equal(copy.templates[0].spline.coefficients, fit.templates[0].spline.coefficients)


@pytest.mark.parametrize("suffix", ["ecsv", "csv", "fits"])
def test_tables_hold_every_halo(fit, tmp_path, suffix):
    th.save_fit(fit, tmp_path / f"fit.{suffix}")
    table = read_table(tmp_path / f"fit.{suffix}")
    assert list(table["lg_m200"]) == pytest.approx(fit.lg_m200.tolist(), abs=1e-12)
    assert list(table["centre_vx_err"]) == pytest.approx(fit.errors[:, 2].tolist())
    assert table["halo"][0] == LABELS[0]


def test_a_spreadsheet_will_not_run_a_name(fit, tmp_path):
    th.save_fit(fit, tmp_path / "fit.csv")
    assert (tmp_path / "fit.csv").read_text().splitlines()[1].startswith("'=SUM")


def test_a_template_is_not_a_fit(tmp_path):
    th.load_template().save(tmp_path / "template.h5")
    with pytest.raises(th.InputError, match="not a torchhalo fit file"):
        th.load_fit(tmp_path / "template.h5")
