from contextlib import ExitStack
from functools import cache

import pytest

from ssmh.index.local import gathering, segment
from ssmh.service import Catalog
from ssmh.service.editing import indexing
from tests.planted import settings_in, store_model
from tests.service.scenes import BARE, MANY, MILVUS, TAGGED


@pytest.fixture(scope="module")
def models(tmp_path_factory):
    settings = settings_in(tmp_path_factory.mktemp("scenes"))
    store_model(settings, items=TAGGED)
    return settings.model_store


@pytest.fixture(scope="module")
def open_with(request, models, tmp_path_factory):
    """Each call makes a collection in a back end, and gives two catalogs of it."""

    def opened(back_end, stock):
        settings = settings_in(tmp_path_factory.mktemp("words"))
        if back_end == "milvus":
            settings = request.getfixturevalue("new_milvus_settings")()
        threshold = 400 if back_end == "ivf" else 200_000
        settings = settings.model_copy(update={"model_store": models, "ivf_threshold": threshold})
        catalog, other = (stack.enter_context(Catalog(settings)) for _ in range(2))
        assert indexing.upsert(catalog, stock).indexed == len(stock)
        catalog.settle()
        return catalog, other

    with ExitStack() as stack, pytest.MonkeyPatch.context() as patch:
        for module in (gathering, segment):  # So few items would all be scored.
            patch.setattr(module, "FEWEST_INDEXED", 300)
        yield opened


@pytest.fixture(params=["flat", MILVUS])
def pair(request, open_with):
    return open_with(request.param, TAGGED + BARE)


@pytest.fixture(scope="module")
def large(open_with):
    """More carriers and more other items than one shortlist holds. Tests only read them."""
    return cache(lambda back_end: open_with(back_end, MANY)[0])
