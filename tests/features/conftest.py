import pytest

from ssmh.errors import Unavailable, Unsupported
from ssmh.features.words.encoders import SentenceEncoder


@pytest.fixture(scope="session")
def minilm():
    """Skip where the real MiniLM (23 MB) can be neither found nor fetched."""
    try:
        SentenceEncoder.minilm()
    except (Unavailable, Unsupported) as error:
        pytest.skip(error.message)


@pytest.fixture(scope="session")
def transformers():
    pytest.importorskip("torch", reason="needs the vision extra")
    return pytest.importorskip("transformers", reason="needs the vision extra")
