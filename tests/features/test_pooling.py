"""A small random BERT, saved as sentence-transformers saves an encoder."""

import json
import string
from types import SimpleNamespace

import numpy as np
import pytest

from ssmh.errors import SSMHError
from ssmh.features.networks import loading, sources
from ssmh.features.networks.in_torch import POOLING, pooling_of
from ssmh.features.words.encoders import SentenceEncoder
from tests.datasets.helpers import fill
from tests.features.networks import TINY

pytestmark = pytest.mark.slow


@pytest.fixture
def states(tmp_path):
    """Saves the network, and gives its states for the four tokens of "a b"."""
    transformers = pytest.importorskip("transformers")
    tokens = ["[PAD]", "[UNK]", "[CLS]", "[SEP]", "[MASK]", *string.ascii_lowercase]
    tokenizer = transformers.BertTokenizer({token: n for n, token in enumerate(tokens)})
    model = transformers.BertModel(transformers.BertConfig(vocab_size=len(tokens), **TINY)).eval()
    for part in (model, tokenizer):
        part.save_pretrained(tmp_path)
    return model(**tokenizer("a b", return_tensors="pt")).last_hidden_state[0].detach().numpy()


def assert_encodes(config, expected):
    loading._LOADED.clear()
    vector = SentenceEncoder.from_config(json.loads(json.dumps(config))).encode("a b")
    np.testing.assert_allclose(vector, expected / np.linalg.norm(expected), atol=1e-5)


@pytest.mark.parametrize(
    ("config", "pool"),
    [
        ({}, lambda t: t.mean(0)),
        ({"pooling_mode": "cls"}, lambda t: t[0]),
        ({"pooling_mode_cls_token": True, "pooling_mode_mean_tokens": False}, lambda t: t[0]),
        ({"pooling_mode_lasttoken": True}, lambda t: t[3]),
        ({"pooling_mode": "weightedmean"}, lambda t: t[0] + 2 * t[1] + 3 * t[2] + 4 * t[3]),
        ({"pooling_mode": ["max", "mean"]}, lambda t: np.r_[t.max(0), t.mean(0)]),
    ],
)
def test_an_encoder_pools_as_its_files_say(tmp_path, states, config, pool):
    fill(tmp_path, {POOLING: config})
    assert_encodes(SentenceEncoder.named(str(tmp_path)).to_config(), pool(states))


def test_an_earlier_releases_model_keeps_the_pooling_that_it_was_trained_with(tmp_path, states):
    fill(tmp_path, {POOLING: {"pooling_mode": "cls"}})
    config = SentenceEncoder.named(str(tmp_path)).to_config()
    del config["pooling"]
    assert_encodes(config, states.mean(0))


def test_an_unknown_pooling_is_refused(tmp_path, states):
    fill(tmp_path, {POOLING: {"pooling_mode": "median"}})
    with pytest.raises(SSMHError, match="pools by 'median'"):
        SentenceEncoder.named(str(tmp_path))


def test_the_pooling_is_fetched_for_a_model_that_was_cached_without_it(tmp_path, monkeypatch):
    def download(_, name, *__, **___):
        return fill(tmp_path, {name: {"pooling_mode": "cls"}}) / name

    listed = SimpleNamespace(siblings=[SimpleNamespace(rfilename=POOLING)])
    monkeypatch.setattr(
        pytest.importorskip("huggingface_hub"), "model_info", lambda *_, **__: listed
    )
    monkeypatch.setattr(sources, "hub_file", download)
    fill(tmp_path, {"tokenizer_config.json": {}})
    assert pooling_of(sources.ModelSource("huggingface", "owner/model", "0" * 40)) == ["cls"]
