import os
from pathlib import Path

import pytest
import torch

ROOT = Path(__file__).parent.parent


def pytest_addoption(parser):
    parser.addoption("--device", default="cpu", help="the torch device for device-aware tests")


def pytest_configure(config):
    if hasattr(config, "workerinput"):  # parallel workers would fight over the cores
        torch.set_num_threads(1)


@pytest.fixture(scope="session")
def device(request):
    return torch.device(request.config.getoption("--device"))


@pytest.fixture(scope="session")
def data():
    """The folder of published data sets. Without it tests skip, except in CI."""
    folder = Path(os.environ.get("TORCHHALO_DATA", ROOT.parent / "shared" / "data"))
    if not folder.is_dir():
        stop = pytest.fail if os.environ.get("CI") else pytest.skip
        stop(f"no published data in {folder}; set TORCHHALO_DATA (see docs/data.md)")
    return folder
