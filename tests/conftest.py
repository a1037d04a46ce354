import os

import pytest
from hypothesis import settings

from grids import SHARED

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=60)
settings.load_profile("seeded")


@pytest.fixture
def data():
    """The public cases and their reference answers, which are not part of this repository."""
    if not SHARED.is_dir():
        if os.environ.get("CI"):
            pytest.fail(f"CI must have the reference data at {SHARED}")
        pytest.skip("the reference data is not at ../shared/data")
    return SHARED


@pytest.fixture(autouse=True)
def _no_settings_from_outside(monkeypatch):
    for name in [name for name in os.environ if name.startswith("OPSBUS_")]:
        monkeypatch.delenv(name)
