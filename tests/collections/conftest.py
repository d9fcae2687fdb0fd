import pytest

from ssmh import Client
from tests.api.checks import API_KEY, READ_KEY
from tests.planted import settings_in
from tests.server import Server


@pytest.fixture(scope="package")
def empty(tmp_path_factory):
    """A service that began with nothing. Each test makes collections of its own."""
    folder = tmp_path_factory.mktemp("empty")
    with Server(settings_in(folder, api_key=API_KEY, read_key=READ_KEY)) as server:
        server.client = lambda name=None, key=API_KEY: Client(server.url, collection=name, key=key)
        yield server
