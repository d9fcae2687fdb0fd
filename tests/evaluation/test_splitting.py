import numpy as np
import pytest
from scipy.sparse import csr_array
from scipy.spatial.distance import pdist

from ssmh.errors import InvalidInput
from ssmh.evaluation.splitting import split_dataset
from ssmh.features import FeatureOptions
from ssmh.items import Tags
from ssmh.settings import Settings
from tests.evaluation.planted import planted


def split(dataset, query_share=None, **options):
    return split_dataset(dataset, FeatureOptions(**options), Settings(), query_share=query_share)


def numbered(splits):
    dataset = planted(len(splits), splits=splits)
    dataset.columns["image"][:, 0] = np.arange(len(splits))
    return dataset


def rows(part):
    return part and part.views["image"][:, 0].astype(int).tolist()


@pytest.mark.parametrize(
    ("splits", "expected"),
    [
        (["train", "test", "", "train"], ([0, 2, 3], [1], None)),
        (["database", "test", "database"], ([0, 2], [1], None)),
        (["train", "test", "database", "database"], ([0], [1], [2, 3])),
    ],
)
def test_the_datas_own_split_is_kept(splits, expected):
    result = split(numbered(splits))

    assert (rows(result.train), rows(result.test), rows(result.database)) == expected


def test_queries_are_drawn_from_the_labelled_items_and_the_rest_train():
    dataset = numbered([""] * 200)
    dataset.labels[100:] = [()] * 100

    result = split(dataset, 0.05)

    assert len(rows(result.test)) == 5
    assert max(rows(result.test)) < 100
    assert sorted(rows(result.train) + rows(result.test)) == list(range(200))
    assert rows(result.test) == rows(split(dataset, 0.05).test)


def test_a_new_split_leaves_out_training_items_that_the_database_may_repeat():
    result = split(numbered(["train"] * 5 + ["database"] * 15 + ["test"] * 5), 0.2)

    assert sorted(rows(result.train) + rows(result.test)) == list(range(5, 25))
    assert result.database is None


def test_a_tag_seen_only_in_the_test_split_stays_out_of_the_vocabulary():
    dataset = planted(4, splits=["train", "train", "test", "test"])
    dataset.columns["text"] = [Tags({tag: 1}) for tag in ("sun", "sea", "sun", "leak")]

    tags = split(dataset).test.views["text"]

    assert tags.shape == (2, 2)
    assert tags.sum(axis=1).tolist() == [1, 0]


@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_pca_of_a_tag_matrix_learns_from_tagged_training_rows_alone(storage):
    tags = (np.random.default_rng(0).random((60, 12)) < 0.4).astype(np.float32)
    tags[:, 0] = np.maximum(tags[:, 0], ~tags.any(axis=1))
    tags[:5] = 0
    dataset = planted(60, splits=["train"] * 40 + ["test"] * 20)
    dataset.columns["text"] = storage(tags)

    result = split(dataset, tag_pca=3)

    axes = np.linalg.svd(tags[5:40] - tags[5:40].mean(axis=0))[2][:3]
    assert pdist(result.test.views["text"]) == pytest.approx(pdist(tags[40:] @ axes.T), abs=1e-4)
    assert not result.train.views["text"][:5].any()


def test_the_minimum_count_of_a_tag_matrix_is_counted_over_training_rows():
    dataset = planted(4, splits=["train", "train", "test", "test"])
    dataset.columns["text"] = csr_array(np.array([[1, 1], [0, 1], [1, 0], [1, 1]], np.float32))

    assert split(dataset, min_tag_count=2).test.views["text"].toarray().tolist() == [[0], [1]]


@pytest.mark.parametrize("storage", [np.array, csr_array])
def test_test_items_that_repeat_another_item_are_counted_by_modality(storage):
    dataset = planted(12, splits=["train"] * 4 + ["database"] * 2 + ["test"] * 6)
    image = dataset.columns["image"]
    image[6], image[7], image[8], image[10:] = image[0], image[4], image[9], 0
    dataset.columns["image"] = storage(image)

    assert split(dataset).duplicates == {"image": 4}


def test_the_same_tags_on_two_items_are_no_repeat():
    dataset = planted(6, splits=["train"] * 3 + ["test"] * 3)
    dataset.columns["text"] = np.eye(3, dtype=np.float32)[np.arange(6) % 3]

    assert split(dataset).duplicates == {}


@pytest.mark.parametrize(("labelled", "expected"), [(0, (0, 20)), (10, (2, 20)), (60, (12, 12))])
def test_unlabelled_items_with_words_are_drawn_too_where_they_are_the_most(labelled, expected):
    dataset = planted(100)
    dataset.columns["text"] = [Tags({"sun": 1})] * 100
    dataset.labels[labelled:] = [()] * (100 - labelled)

    test = split(dataset, 0.2).test

    assert (test.labels.sum(), len(test)) == expected


@pytest.mark.parametrize(
    ("splits", "labels", "message"),
    [
        (["", ""], [("a",), ()], "at least 2 items"),
        (["train", "test"], [("a",), ()], "test split has no labelled"),
        (["train", "test"], [(), ("a",)], "training split has no labelled"),
    ],
)
def test_data_that_cannot_be_judged_is_refused(splits, labels, message):
    dataset = planted(2, splits=splits)
    dataset.labels = labels

    with pytest.raises(InvalidInput, match=message):
        split(dataset)
