import numpy as np
import pytest
from scipy import sparse

from ssmh.datasets import Dataset, label_matrix
from ssmh.errors import InvalidInput
from ssmh.items import Item, Tags, Text


def numbered(splits):
    count = len(splits)
    values = np.arange(count, dtype=np.float32)[:, None]
    columns = {"image": values + 1, "text": sparse.csr_array(values)}
    return Dataset(list(map(str, range(count))), columns, [()] * count, [{}] * count, splits)


def test_classes_come_in_natural_order():
    matrix, classes = label_matrix([("10",), ("2", "b"), (), ("A",)])
    assert classes == ["2", "10", "A", "b"]
    assert matrix.tolist() == [[0, 1, 0, 0], [1, 0, 0, 1], [0, 0, 0, 0], [0, 0, 1, 0]]


def test_labels_outside_the_given_classes_are_ignored():
    matrix, classes = label_matrix([("cat", "new"), ("dog",)], ["dog", "cat"])
    assert (matrix.tolist(), classes) == ([[0, 1], [1, 0]], ["dog", "cat"])


@pytest.mark.parametrize(
    ("splits", "trained"),
    [
        (["", ""], "01"),
        (["train", "test", "database", ""], "03"),
        (["test", "database", "database"], "12"),
        (["", "test"], "0"),
    ],
)
def test_training_part_never_holds_a_test_item(splits, trained):
    assert "".join(numbered(splits).training_part().ids) == trained


def test_only_test_items_is_an_error():
    with pytest.raises(InvalidInput, match="test split"):
        numbered(["test"]).training_part()


@pytest.mark.parametrize(
    ("rows", "expected"),
    [([2, 0], [2, 0]), ([1, 2], [1, 2]), (np.array([True, False, True]), [0, 2]), ([], [])],
)
def test_take_keeps_columns_in_step(rows, expected):
    part = numbered([""] * 3).take(rows)
    assert part.ids == list(map(str, expected))
    assert (part.columns["image"].ravel() - 1).tolist() == expected
    assert part.columns["text"].toarray().ravel().tolist() == expected


def test_a_row_of_zeros_is_an_absent_input():
    first, second = numbered(["", ""]).items()
    assert list(first.inputs) == ["image"]
    assert second.inputs["text"].values.tolist() == [1]


def test_items_survive_the_columns():
    items = [
        Item("a", {"sound": Text("hum")}, ("x",), {"n": 1}),
        Item("b", {"text": Tags({"t": 1})}),
    ]
    assert list(Dataset.from_items(items).items()) == items
