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
    parser.addoption(
        "--refresh-golden",
        action="store_true",
        help="rewrite the files in tests/golden, and the outputs in the manual",
    )
    parser.addoption(
        "--passed",
        type=Path,
        metavar="FILE",
        help="leave out the tests that this file lists, and add to it those that pass",
    )


def pytest_collection_modifyitems(config, items):
    if (path := config.getoption("--passed")) and path.exists():
        passed = set(path.read_text().splitlines())
        config.hook.pytest_deselected(items=[item for item in items if item.nodeid in passed])
        items[:] = [item for item in items if item.nodeid not in passed]


def pytest_terminal_summary(terminalreporter, config):
    if path := config.getoption("--passed"):
        with path.open("a") as listing:
            listing.writelines(f"{report.nodeid}\n" for report in terminalreporter.stats.get("passed", ()))
