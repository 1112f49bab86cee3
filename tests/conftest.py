import pytest
from hypothesis import HealthCheck, settings

from benchmarks.report import collection

settings.register_profile(
    "seeded", derandomize=True, deadline=None, database=None, suppress_health_check=HealthCheck
)
settings.load_profile("seeded")
pytest.register_assert_rewrite("tests.service.comparing", "tests.workers.support")


class PublicCollections:
    """`collections / "netlib/afiro.mps"` is that path, or skips the test if netlib is absent."""

    def __truediv__(self, path):
        name, _, rest = path.partition("/")
        return collection(name) / rest


@pytest.fixture(scope="session")
def shared_data():
    return PublicCollections()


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
