from pathlib import Path

import pytest
from hypothesis import HealthCheck, settings

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.service.comparing", "tests.workers.support")

SHARED_DATA = Path(__file__).resolve().parents[2] / "shared" / "data"


@pytest.fixture(scope="session")
def shared_data():
    if not SHARED_DATA.is_dir():
        pytest.skip("the public test problems (../shared/data) are absent")
    return SHARED_DATA


@pytest.fixture(scope="session")
def ray_workers():
    from pierra_workers import RayWorkers

    with RayWorkers(2) as workers:
        yield workers


@pytest.fixture(scope="session")
def service_address(tmp_path_factory):
    from tests.service.running import Service

    with Service(tmp_path_factory.mktemp("service")) as service:
        yield service.address
