import pytest

from ssmh import Client
from tests.api.checks import API_KEY, READ_KEY
from tests.api.gallery import gallery_items, gallery_settings
from tests.server import Server


@pytest.fixture(scope="package")
def server(tmp_path_factory):
    folder = tmp_path_factory.mktemp("client")
    with Server(gallery_settings(folder, api_key=API_KEY, read_key=READ_KEY)) as server:
        server.index(gallery_items())
        yield server


@pytest.fixture
def client(server):
    """Items that a test adds are deleted after it."""
    with Client(server.url, key=API_KEY) as client:
        before = {each["id"] for each in client.items()}
        yield client
        for item_id in {each["id"] for each in client.items()} - before:
            client.delete(item_id)
