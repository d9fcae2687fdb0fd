import numpy as np
import pytest
from scipy.special import softmax

from ssmh.hashing.closed_form.estimates import class_balance
from ssmh.hashing.closed_form.fusion import fit_fusion


@pytest.fixture(scope="module")
def fusion():
    """Classes drawn from a softmax of 6 times the first source plus 2 times the second."""
    rng = np.random.default_rng(0)
    scores = list(rng.standard_normal((3, 6000, 5), np.float32) / 4)
    truth = rng.multinomial(1, softmax(6 * scores[0] + 2 * scores[1].astype(float), axis=1)) > 0
    prior = np.full(5, 0.2, np.float32)
    return fit_fusion(scores, np.ones((6000, 3), bool), truth, prior, exclusive=True)


def test_the_planted_weights_are_found(fusion):
    np.testing.assert_allclose(fusion.shares, [0.75, 0.25, 0], atol=0.04)
    assert fusion.slopes[-1] == pytest.approx(8, rel=0.08)


def test_a_source_of_noise_and_no_source_both_give_the_prior(fusion):
    scores = np.array([[0.4, -0.1, -0.1, -0.1, -0.1]] * 2, np.float32)
    has = np.array([[False, False, True], [False, False, False]])
    np.testing.assert_allclose(fusion.probabilities(scores, has), 0.2, atol=0.03)


def test_balance_evens_out_luck_but_not_real_differences():
    lucky, real = np.array([8.0, 10.0, 12.0]), np.array([10.0, 100.0, 1000.0])
    np.testing.assert_allclose(lucky * class_balance(lucky), 10, rtol=1e-5)
    np.testing.assert_allclose(real * class_balance(real), real, atol=1.5)
