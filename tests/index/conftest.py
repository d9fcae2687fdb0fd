from contextlib import ExitStack, closing
from functools import partial

import pytest

from ssmh.index import LocalIndex, open_index
from ssmh.index.local import gathering, segment
from tests.index.milvus.fixtures import MILVUSES, drop_collections


@pytest.fixture(scope="module", params=["flat", "ivf", *MILVUSES])
def new_store(request, tmp_path_factory):
    """Each call makes an empty store, and returns a function that opens it, as often as needed."""
    with ExitStack() as opened, pytest.MonkeyPatch.context() as patch:
        if request.param == "ivf":  # So few items would all be scored.
            patch.setattr(segment, "FEWEST_INDEXED", 300)
            patch.setattr(gathering, "FEWEST_INDEXED", 300)
        new_settings = request.getfixturevalue("new_milvus_settings")

        def new(cleanup=None):
            if request.param not in ("flat", "ivf"):
                settings = new_settings(request.param, ivf_threshold=1000)
                (cleanup or opened.callback)(partial(drop_collections, settings))
                return lambda: opened.enter_context(closing(open_index(settings)))
            folder = tmp_path_factory.mktemp("local")
            options = {"ivf_threshold": 500} if request.param == "ivf" else {}
            return lambda: opened.enter_context(closing(LocalIndex(folder, **options)))

        yield new
