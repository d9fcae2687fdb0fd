import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ssmh.index import Request
from ssmh.index.records import Embeddings, pack_embeddings


def scores(embeddings, query, *, parts=None, cosine=False):
    parts = parts or (slice(0, len(query)),)
    request = Request.plain(np.zeros(1, np.uint8), query, parts, cosine=cosine)
    return request.score(Embeddings.unpack(pack_embeddings(embeddings, parts), parts))


def test_a_short_part_keeps_its_precision_beside_a_long_one():
    embeddings = np.float32([[1, 0, 3e-4, -1e-4], [1, 0, 1e-4, 2e-4]])
    found = scores(embeddings, np.float32([0, 0, 1, 1]), parts=(slice(0, 2), slice(2, 4)))
    np.testing.assert_allclose(found, [2e-4, 3e-4], rtol=0.02)


@given(arrays(np.float32, (5, 12), elements=st.floats(-1, 1, width=32)))
def test_packed_embeddings_score_within_half_a_step_of_the_real_ones(embeddings):
    query = embeddings[0]
    half_step = 1.07 * np.abs(embeddings).max(axis=1) / 254
    error = np.abs(scores(embeddings, query) - embeddings @ query)
    assert (error <= half_step * np.abs(query).sum() + 1e-5).all()


def test_equal_embeddings_score_equal_wherever_they_stand():
    row = np.random.default_rng(0).normal(size=101).astype(np.float32)
    assert len(set(scores(np.tile(row, (999, 1)), row))) == 1


def test_by_cosine_a_short_embedding_is_its_own_best_hit():
    stored = np.float32([[0.03, 0.04], [1, 0], [0, 0]])
    query = np.float32([0.03, 0.04])
    np.testing.assert_allclose(scores(stored, query), [0.0025, 0.03, 0], atol=1e-3)
    np.testing.assert_allclose(scores(stored, query, cosine=True), [1, 0.6, 0], atol=1e-2)
