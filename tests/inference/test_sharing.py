"""Processes that share a batch find what one process finds."""

import json
import os
import pickle
import socket
import subprocess
import sys
import threading
from concurrent.futures import ThreadPoolExecutor
from types import SimpleNamespace

import numpy as np
import pytest

import torchhalo as th
from tests.helpers import write_csv
from torchhalo import progress

WINDOW = th.RadialWindow(30, 300)
pytestmark = pytest.mark.filterwarnings("ignore::torchhalo.HaloWarning")


def in_threads(model, tracers, size):
    """Each thread's fit. What they exchange is pickled, as it is between processes."""
    posted, barrier = {}, threading.Barrier(size, timeout=120)

    def work(rank):
        def gather(own):
            posted[rank] = pickle.dumps(own)
            barrier.wait()
            return [pickle.loads(posted[k]) for k in range(size)]

        team = SimpleNamespace(rank=rank, size=size, gather=gather)
        return model._fit(tracers, False, False, team)

    with ThreadPoolExecutor(size) as threads:
        return [threads.submit(work, rank) for rank in range(size)]


def mixed_batch():
    """Ragged and shuffled, with a heavy halo, one of radial orbits, and one outside its window."""
    model = th.HaloModel("elvis", WINDOW)
    columns = th.mock_tracers(model, [12.0, 13.3, 12.0, 11.8, 12.1], n_tracers=60).columns
    x, v = (np.stack([columns[p + k] for k in "xyz"]) for p in ("", "v"))
    halo = np.arange(300) // 60
    radial = x * (x * v).sum(0) / (x * x).sum(0)
    v, x = np.where(halo == 2, radial + 0.2 * (v - radial), v), np.where(halo == 3, 20 * x, x)
    columns = dict(zip(columns, [*x, *v], strict=True)) | {"halo": halo}
    rows = np.random.default_rng(0).permutation(300)[:250]
    return {name: values[rows] for name, values in columns.items()}


def about(records):
    return [
        {key: pytest.approx(x, rel=1e-5) if isinstance(x, float) else x for key, x in one.items()}
        for one in records
    ]


def assert_same(found, wanted):
    assert found.to_records() == about(wanted.to_records())
    assert found.tracer_kind.equal(wanted.tracer_kind)
    assert found.tracer_flags.equal(wanted.tracer_flags)
    assert found.warnings == wanted.warnings


def test_each_halo_keeps_its_window_its_template_and_its_rows():
    model = th.HaloModel("auto", th.RadialWindow([30, 32, 34, 36, 38], [300, 400, 300, 300, 300]))
    tracers = th.Tracers(**mixed_batch())
    alone = model.fit(tracers)
    assert len(alone.templates) > 1
    assert alone.relaxed.any()
    assert (alone.n_tracers == 0).sum() == 1
    for fit in in_threads(model, tracers, 3):
        assert_same(fit.result(), alone)


def test_groups_too_poor_for_an_effect_get_no_process_of_their_own():
    model = th.HaloModel("groups", [th.RadialWindow(50, 750), th.VelocityWindow(2000)])
    rows = th.mock_tracers(model, 13.5, n_tracers=21, observables="projected")
    tracers = th.Tracers(**rows.columns, halo=[0] * 20 + [1])
    alone = model.fit(tracers)
    assert_same(in_threads(model, tracers, 2)[1].result(), alone)


def test_bad_input_in_one_share_stops_every_process():
    tracers = th.Tracers(x=[[50.0], [0.0]], y=0.0, z=0.0, vx=100.0, vy=50.0, vz=0.0)
    for fit in in_threads(th.HaloModel(selection=th.RadialWindow(0, 300)), tracers, 2):
        with pytest.raises(th.InputError, match="very centre"):
            fit.result()


def test_torchrun_gives_the_same_result_once(tmp_path, run):
    table = write_csv(tmp_path / "halos.csv", mixed_batch())
    arguments = ["fit", table, "--group-by", "halo", "--rmin", "30", "--rmax", "300", "--json"]
    with socket.socket() as free:
        free.bind(("127.0.0.1", 0))
        address = ["--master-addr=127.0.0.1", f"--master-port={free.getsockname()[1]}"]
    command = [sys.executable, "-m", "torch.distributed.run", "--nproc-per-node=2", *address]
    command += ["-m", "torchhalo", *arguments, "--output", tmp_path / "two.h5"]
    loopback = {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"}
    two = subprocess.run(
        command, capture_output=True, text=True, env=os.environ | loopback, timeout=300
    )
    assert two.returncode == 0, two.stderr
    one = json.loads(run(*arguments)[1])
    assert json.loads(two.stdout) == about(one)
    assert two.stderr.count("no tracer lies in the window") == 1
    assert len(th.load_fit(tmp_path / "two.h5").labels) == 5


def test_only_a_long_fit_writes_its_progress_to_a_log(tmp_path, run, monkeypatch):
    table = write_csv(tmp_path / "halos.csv", mixed_batch())
    arguments = ["fit", table, "--group-by", "halo", "--rmin", 30, "--rmax", 300, "--rigid"]
    assert "Fitting" not in run(*arguments)[2]
    monkeypatch.setattr(progress, "_SECONDS_BETWEEN_LINES", 1e-3)
    assert " of 5 in " in run(*arguments)[2]


def test_progress_estimates_what_is_left():
    assert progress._status(10, 30.0, 250, 36.0) == "10 of 250 in 36 s, about 12 min to go"
    assert progress._status(0, 0.0, 1, 150.0) == "0 of 1 in 2 min"
