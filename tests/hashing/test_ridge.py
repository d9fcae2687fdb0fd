import numpy as np
import pytest
from scipy.sparse import csr_array
from sklearn import linear_model
from sklearn.model_selection import LeaveOneOut, cross_val_predict

from ssmh.hashing.closed_form.ridge import STRENGTHS, Ridge


def problem(count, width, noise=1.0):
    rng = np.random.default_rng(0)
    features = rng.standard_normal((count, width), np.float32) / 2
    target = features @ rng.standard_normal((width, 2)) + noise * rng.standard_normal((count, 2))
    return features, (3 + target).astype(np.float32)


@pytest.mark.parametrize("width", [6, 50], ids=["tall", "wide"])
def test_weights_and_left_out_predictions_match_refitting(width):
    features, target = problem(36, width)
    fit = Ridge(features, np.arange(36) < 30, np.arange(36)).fit(target, strength=1.0)
    peer = linear_model.Ridge(alpha=1.0).fit(features[:30], target[:30])
    left_out = cross_val_predict(peer, features[:30], target[:30], cv=LeaveOneOut())
    np.testing.assert_allclose(fit.weights, peer.coef_.T, atol=1e-3)
    np.testing.assert_allclose(fit.held_out[:30], left_out, atol=1e-3)
    np.testing.assert_allclose(fit.held_out[30:], peer.predict(features[30:]), atol=1e-3)


@pytest.mark.parametrize("noise", [0.3, 2.0, 6.0])
def test_the_strength_is_the_one_that_scikit_learn_picks(noise):
    features, target = problem(60, 20, noise)
    fit = Ridge(features, np.ones(60, bool), np.arange(60)).fit(target)
    assert fit.strength == linear_model.RidgeCV(STRENGTHS).fit(features, target).alpha_


def test_a_rare_column_tells_nothing_of_the_only_row_that_has_it():
    features, target = problem(40, 3)
    rows, probe = np.ones(40, bool), np.arange(40)
    plain = Ridge(features, rows, probe).fit(target)
    ridge = Ridge(features, rows, probe, csr_array(np.eye(40, dtype=np.float32)))
    fit = ridge.fit(target)
    np.testing.assert_allclose(fit.held_out, plain.held_out, atol=1e-5)
    assert abs(ridge.predict(fit, slice(None)) - target).mean() < abs(fit.held_out - target).mean()
