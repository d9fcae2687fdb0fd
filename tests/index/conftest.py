from contextlib import ExitStack, closing
from itertools import count

import pytest

from ssmh.index import LocalIndex, open_index
from ssmh.index.local import ivf
from tests.index.milvus.lite import LiteServer
from tests.planted import settings_in

_collections = count()


@pytest.fixture(scope="session")
def lite_server(tmp_path_factory):
    with LiteServer(tmp_path_factory.mktemp("milvus")) as server:
        yield server


@pytest.fixture(scope="session")
def new_milvus_settings(lite_server, tmp_path_factory):
    """Each call names a new, empty collection in the shared Milvus Lite."""
    return lambda **changes: settings_in(
        tmp_path_factory.mktemp("replica"),
        milvus_uri=lite_server.uri,
        milvus_collection=f"test_{next(_collections)}",
        **changes,
    )


@pytest.fixture(scope="module", params=["flat", "ivf", "milvus"])
def new_store(request, tmp_path_factory):
    """Each call makes an empty store, and returns a function that opens it, as often as needed."""
    with ExitStack() as opened, pytest.MonkeyPatch.context() as patch:
        patch.setattr(ivf, "WORTHWHILE_SHARE", 2.0)  # So few items would be scanned all the same.
        if request.param == "milvus":
            new_settings = request.getfixturevalue("new_milvus_settings")

        def new():
            if request.param == "milvus":
                settings = new_settings(ivf_threshold=1000)
                return lambda: opened.enter_context(closing(open_index(settings)))
            folder = tmp_path_factory.mktemp("local")
            options = {"ivf_threshold": 500} if request.param == "ivf" else {}
            return lambda: opened.enter_context(closing(LocalIndex(folder, **options)))

        yield new
