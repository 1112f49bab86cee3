import pytest

from pierra_client import Client


@pytest.fixture
def client(service_address):
    with Client(service_address) as client:
        yield client
