import numpy as np
from hypothesis import given
from hypothesis import strategies as st
from hypothesis.extra.numpy import arrays

from ssmh.index.records import pack_embeddings, scores


@given(arrays(np.float32, (5, 12), elements=st.floats(-1, 1, width=32)))
def test_packed_embeddings_score_within_half_a_step_of_the_real_ones(embeddings):
    query = embeddings[0]
    half_step = 1.07 * np.abs(embeddings).max(axis=1) / 254
    error = np.abs(scores(pack_embeddings(embeddings), query) - embeddings @ query)
    assert (error <= half_step * np.abs(query).sum() + 1e-5).all()


def test_equal_embeddings_score_equal_wherever_they_stand():
    row = np.random.default_rng(0).normal(size=101).astype(np.float32)
    assert len(set(scores(pack_embeddings(np.tile(row, (999, 1))), row))) == 1
