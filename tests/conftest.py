import os
import tempfile
from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

# Tests never touch the user's own cache.
if "SPARSEAUTO_CACHE_DIR" not in os.environ:
    _cache = tempfile.TemporaryDirectory(prefix="sparseauto-tests-")
    os.environ["SPARSEAUTO_CACHE_DIR"] = _cache.name

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=list(HealthCheck)
)
settings.load_profile("seeded")


@pytest.fixture(scope="session")
def shared_data():
    folder = Path(__file__).parents[2] / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data is not part of the project; put it in ../shared/data")
    return folder


def pytest_addoption(parser):
    parser.addoption("--refresh-golden", action="store_true", help="rewrite the files in tests/golden")
