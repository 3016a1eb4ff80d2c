import gzip
import itertools
import math

import numpy as np
import pandas as pd
import pytest
import torch
from astropy import units as u
from astropy.coordinates import SkyCoord
from astropy.table import Table
from hypothesis import given, settings
from hypothesis import strategies as st

import torchhalo as th
from tests import closed_form
from tests.data.tables.damage import damaged_tables, outcome
from tests.data.tables.saved_forms import FORMS, as_text, save
from torchhalo.data.tables import limits
from torchhalo.data.tables.read import read_table

SKY = {
    "name": ["Draco", "Leo_I", "Fornax"],
    "ra": [260.06, 152.122, 39.9625],
    "dec": [57.965, 12.313, -34.511],
    "distance": [76.0, 254.0, 147.0],
    "v_los": [-291.0, math.nan, 55.3],
    "pmra": [-0.012, -0.086, 0.374],
    "pmdec": [-0.158, -0.128, -0.401],
    "v_los_err": [0.1, math.nan, 0.3],
}


def assert_holds(tracers, columns):
    assert set(tracers.columns) == set(columns) - {"name"}
    for name, values in tracers.columns.items():
        assert values.tolist() == pytest.approx(columns[name], rel=1e-14, nan_ok=True)


@pytest.mark.parametrize("form", FORMS)
def test_tracers_in_every_saved_form(form, tmp_path):
    tracers = th.read_tracers(save(tmp_path / "table", SKY, form))
    assert_holds(tracers, SKY)
    assert list(tracers.names) == SKY["name"]


@pytest.mark.parametrize("form", FORMS)
def test_simulations_in_every_saved_form(form, tmp_path):
    tables = [
        {k: x.tolist() for k, x in one.items()} for one in closed_form.simulation_tables(0, 3, 4)
    ]
    found = th.read_simulation(
        *(save(tmp_path / str(k), one, form) for k, one in enumerate(tables))
    )
    for name in ("lg_m200", "lg_c", "r_complete", "host", "position", "velocity"):
        torch.testing.assert_close(
            getattr(found, name), getattr(th.read_simulation(*tables), name), rtol=1e-13, atol=0
        )


NUMBERS = st.one_of(st.floats(-900, 900), st.integers(-900, 900).map(float), st.just(math.nan))


@settings(max_examples=200)
@given(
    st.sampled_from(sorted(FORMS)),
    st.lists(st.tuples(st.floats(1, 900), NUMBERS, NUMBERS), min_size=1, max_size=6),
)
def test_no_form_changes_a_number(tmp_path_factory, form, rows):
    r, v_r, v_t = zip(*rows, strict=True)
    columns = {"v_r": list(v_r), "r": list(r), "v_t": [abs(v) for v in v_t]}
    assert_holds(
        th.read_tracers(save(tmp_path_factory.getbasetemp() / "table", columns, form)), columns
    )


def test_a_damaged_file_never_ends_in_a_traceback(tmp_path):
    outcomes = set()
    for number, (_, contents) in enumerate(itertools.islice(damaged_tables(0), 250)):
        (tmp_path / "table").write_bytes(contents)
        outcomes.add(outcome(tmp_path / "table", number))
    assert outcomes == {"read", "refused"}


def test_decimal_commas_beside_an_exponent_that_kept_its_point(tmp_path):
    (tmp_path / "table").write_text("r;v_r\n1.25e+02;-6,5\n")
    assert_holds(th.read_tracers(tmp_path / "table"), {"r": [125], "v_r": [-6.5]})


@pytest.mark.parametrize("convert", [dict, Table, pd.DataFrame])
def test_tables_in_memory(convert):
    assert_holds(th.read_tracers(convert(SKY)), SKY)


def test_a_sky_coordinate_in_another_frame():
    motion = {"pm_ra_cosdec": SKY["pmra"] * u.mas / u.yr, "pm_dec": SKY["pmdec"] * u.mas / u.yr}
    stars = SkyCoord(
        SKY["ra"] * u.deg, SKY["dec"] * u.deg, (SKY["distance"] * u.kpc).to(u.pc), **motion
    )
    tracers = th.read_tracers(stars.galactic)
    assert "v_los" not in tracers
    for name in ("ra", "distance", "pmra"):
        assert tracers[name] == pytest.approx(SKY[name])


@pytest.mark.parametrize(
    ("contents", "cause"),
    [
        (b"", "empty"),
        (b"r,v_r\n", "empty"),
        (b"v_r,v_t\n1,2\n", "missing column"),
        (b"ra,dec,distance,pmra\n1,2,50,0.1\n", "missing column pmdec"),
        (b"name,r,v_r\nA,50,1\nB,-60,2\n", r"row 2 \(B\): r is -60"),
        (b"ra,dec,distance,distance_err\n1,2,50,-2\n", "distance_err is -2"),
        (b"r,v_r\n50,1\n60,fast\n", "row 2: v_r is 'fast'"),
        (b"r,v_r\n50,1\n60,2,3\n70,4\n", "line 3"),
        (b"r,v_r,r\n50,1,60\n", "more than one column is named r"),
        (b"r,v_r,rmin,rmax\n50,1,80,20\n", "below rmax"),
        (b"r;v_r\n1.050;2,5\n", "fraction or thousands"),
        (b"r,v_r\n50,1\n\nr,v_r\n60,2\n", "2 table.*--table"),
        (b"r(km/s),v_r\n50,1\n", "holds velocities"),
        (b"PK\x03\x04", "spreadsheet"),
        (b"<!DOCTYPE html><p>404", "web page"),
        (gzip.compress(b"r,v_r\n50,1\n", mtime=0)[:-6], "gzip file is damaged"),
    ],
)
def test_a_fault_is_named_with_its_file(tmp_path, contents, cause):
    (tmp_path / "bad.csv").write_bytes(contents)
    with pytest.raises(th.InputError, match=f"bad.csv.*{cause}"):
        th.read_tracers(tmp_path / "bad.csv")


def test_a_small_file_that_unpacks_past_the_limit(tmp_path, monkeypatch):
    monkeypatch.setattr(limits, "MAX_BYTES", 100_000)
    (tmp_path / "big.gz").write_bytes(gzip.compress(as_text({"r": [50.0] * 100_000}).encode()))
    with pytest.raises(th.InputError, match="over the limit of 100,000 bytes"):
        th.read_tracers(tmp_path / "big.gz")


@pytest.mark.parametrize(
    ("file", "table", "rows"),
    [
        ("formats/collins2013_m31_vizier.tsv", None, 18),
        ("milky_way/li2020_kinematics.txt", 1, 28),
        ("milky_way/li2020_kinematics.txt", 2, 28),
        ("projected/saga_dr3_satellites.mrt", None, 378),
        ("projected/coma_desi.dat", None, 1651),
    ],
)
def test_published_tables_keep_their_rows(data, file, table, rows):
    assert len(read_table(data / file, table=table)) == rows


def test_published_values(data):
    host = th.Host(10.6839, 41.2657, distance=776, velocity=-300)
    collins = th.read_tracers(data / "formats" / "collins2013_m31_vizier.tsv", host=host)
    and_v = SkyCoord("01h10m17.1s +47d37m41s").separation(SkyCoord(10.6839, 41.2657, unit="deg"))
    assert float(collins["r_proj"][0]) == pytest.approx(776 * np.sin(and_v.rad))
    assert [float(side[2]) for side in collins.errors("v_los")] == pytest.approx(
        [3.4, 3.5], rel=2e-3
    )

    galaxies = th.read_tracers(data / "formats" / "mcconnachie_2021.fits")
    draco = galaxies.select(galaxies.names == "Draco")
    assert [float(draco[k]) for k in ("ra", "dec", "distance", "v_los")] == pytest.approx(
        [260.05, 57.92, 76, -291], rel=3e-3
    )
    assert not (galaxies["v_los"] > 998).any()
    assert "rmax" not in th.read_tracers(data / "formats" / "vasiliev_baumgardt2021.txt")


@pytest.mark.parametrize(
    ("file", "cause"),
    [
        ("formats/kirby2010_abundances.vot", "wrong file"),
        ("milky_way/li2020_kinematics.txt", "--table"),
        ("milky_way/li2020_profile.txt", "no table of tracers"),
        ("milky_way/li2020_weighted_sample.txt.gz", "most rows repeat a tracer"),
    ],
)
def test_published_files_that_are_no_catalogue(data, file, cause):
    with pytest.raises(th.InputError, match=cause):
        th.read_tracers(data / file)
