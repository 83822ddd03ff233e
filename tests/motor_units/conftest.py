import os
from importlib.util import find_spec
from pathlib import Path

import pytest

import emgxr
from tests.motor_units.simulation import simulate


@pytest.fixture(scope="session")
def truth():
    return simulate()


@pytest.fixture(scope="session")
def units(truth):
    return emgxr.decompose(truth.study)


@pytest.fixture(scope="session")
def otb_file():
    """The recording of a vastus lateralis that openhdemg ships, with five reference units."""
    if path := os.environ.get("EMGXR_OTB_FILE"):
        return path
    if not (spec := find_spec("openhdemg")):
        pytest.skip("openhdemg is not installed, and EMGXR_OTB_FILE does not name its recording")
    return next(Path(spec.origin).parent.rglob("otb_testfile.mat"))
