import numpy as np
import pytest
from sklearn.decomposition import PCA

from ssmh.errors import InvalidInput
from ssmh.features import FeatureOptions, choose_featurizer
from ssmh.items import Form, Tags, Text, Vector
from ssmh.settings import Settings


def tags(*names):
    return Tags(dict.fromkeys(names, 1.0))


def fitted(column, **options):
    featurizer = choose_featurizer("text", column, FeatureOptions(**options), Settings())
    return featurizer.fit(featurizer.prepare([each for each in column if each is not None]))


def rows(featurizer, *inputs):
    matrix = featurizer.transform(featurizer.prepare(inputs))
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


@pytest.fixture
def three():
    return fitted([tags("sun", "Sky"), tags("Sky", "sea"), None])


@pytest.fixture
def random_tags():
    matrix = (np.random.default_rng(0).random((60, 12)) < np.linspace(0.2, 0.6, 12)).astype("f4")
    matrix = matrix[matrix.any(axis=1)]
    return matrix, [tags(*(f"t{column:02}" for column in row.nonzero()[0])) for row in matrix]


def test_tags_a_sentence_and_a_tag_vector_give_the_same_row(three):
    messy = tags(" #SUN", "sky", "Sky\u00a0", "", "unicorn")
    forms = [
        tags("sky", "sun"),
        messy,
        Text("The sun, the sun, the sky!"),
        Vector(np.float32([0, 1, 1])),
    ]
    assert rows(three, *forms).tolist() == [[0, 1, 1]] * 4


def test_weights_pass_through(three):
    assert rows(three, Tags({"sun": 2, "sea": -1, "SUN": 5, "sky": 0})).tolist() == [[-1, 0, 2]]


@pytest.mark.parametrize("weight", [float("nan"), float("inf"), -1e39, 10**400], ids=range(4))
def test_a_weight_that_is_no_float_is_refused(three, weight):
    [error] = three.prepare([Tags({"sun": weight})])
    assert error.code == "not_finite"


def test_unknown_tags_are_kept_and_listed_and_give_a_zero_row(three):
    [stored] = three.prepare([tags("#Unicorn", "NA")])
    assert three.unknown(stored) == list(stored.weights) == ["Unicorn", "NA"]
    assert three.transform([stored]).nnz == 0
    assert three.unknown(Text("The sun on a Unicorn")) == ["Unicorn"]


def test_a_tag_vector_is_stored_by_name(three):
    assert three.prepare([Vector(np.float32([1, 1, 0]))]) == [tags("sea", "Sky")]


def test_rare_tags_are_left_out_on_request():
    assert fitted([tags("a", "b"), tags("B")], min_tag_count=2).vocabulary.spellings == ["b"]


def test_a_column_without_inputs_gives_one_column_of_zeros():
    assert rows(fitted([None, None], tag_pca=5), tags("sky")).tolist() == [[0]]


def test_pca_matches_scikit_learn_on_the_dense_matrix(random_tags):
    matrix, column = random_tags
    ours, theirs = rows(fitted(column, tag_pca=4), *column), PCA(4).fit_transform(matrix)
    np.testing.assert_allclose(ours @ ours.T, theirs @ theirs.T, atol=1e-3)


def test_pca_takes_vectors_of_both_widths_and_keeps_unknown_tags_at_zero(random_tags):
    matrix, column = random_tags
    featurizer = fitted(column, tag_pca=4)
    [reduced] = rows(featurizer, column[0])
    both = rows(featurizer, Vector(matrix[0]), Vector(reduced), tags("unicorn"))
    np.testing.assert_array_equal(both, [reduced, reduced, np.zeros(4)])


def test_retraining_on_a_reduced_vector_keeps_its_pca(random_tags):
    _, column = random_tags
    first = fitted(column, tag_pca=4)
    stored = first.prepare([*column[:30], Vector(np.ones(4, np.float32))])
    np.testing.assert_array_equal(first.fit(stored).transform(stored), first.transform(stored))


def test_a_reduced_vector_does_not_fit_another_pca(random_tags):
    _, column = random_tags
    first = fitted(column, tag_pca=4)
    [stored] = first.prepare([Vector(np.ones(4, np.float32))])
    second = first.fit(column[:30])
    assert first.misfit(Form("text", "features", 4, stored.origin)) is None
    assert "tag-pca" in second.misfit(Form("text", "features", 4, stored.origin))
    with pytest.raises(InvalidInput, match="tag-pca"):
        second.transform([stored])


@pytest.mark.parametrize(
    ("column", "width"),
    [
        ([tags("a"), tags("b")], 2),
        ([tags(*"abcdef")], 6),
        ([tags(*"abcdef")] * 5, 6),
        ([tags(*"abc"), tags(*"def"), tags(*"af")], 2),
    ],
)
def test_pca_asks_no_more_of_the_data_than_it_has(column, width):
    features = rows(fitted(column, tag_pca=4), *column)
    assert features.shape[1] == width
    assert np.isfinite(features).all()


@pytest.mark.parametrize(
    "options",
    [
        {"text_features": "bert"},
        {"tag_pca": 0},
        {"min_tag_count": 0},
        {"text_features": "minilm", "tag_pca": 5},
    ],
)
def test_impossible_options_are_refused(options):
    with pytest.raises(InvalidInput):
        FeatureOptions(**options)
