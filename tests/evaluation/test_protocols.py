import numpy as np
import pytest
from scipy.sparse import csr_array

from ssmh.evaluation import Cell, Part, run_protocols

A, B, NONE = [1, 0], [0, 1], [0, 0]


class Summing:
    """An item is the sum of its modalities, or its label where that is visible."""

    def represent(self, views, labels=None, labeled=None):
        total = sum(csr_array(view).toarray() for view in views.values()).astype(np.float32)
        if labels is not None:
            total[labeled] = 10 * labels[labeled]
        return np.packbits(total > 0, axis=1), total


def part(image, text, labels):
    return Part({"image": np.array(image), "text": csr_array(text)}, np.array(labels, np.uint8))


def image_to_text(protocol, test, collection, *visible):
    cells = dict(run_protocols(Summing(), test, collection, *visible))
    return cells[Cell(protocol, "image", "text", "score")].map


def test_paired_uses_every_modality_and_encoded_only_the_target():
    test = part([A], [A], [A])
    collection = part([[3, 0], B], [B, A], [A, B])

    assert image_to_text("paired", test, collection) == pytest.approx(1)
    assert image_to_text("encoded", test, collection) == pytest.approx(1 / 2)


def test_visible_labels_count_in_paired_alone():
    test = part([A], [A], [A])
    collection = part([B, A], [B, A], [A, B])
    visible = collection.labels, np.array([True, False])

    assert image_to_text("paired", test, collection) == pytest.approx(1 / 2)
    assert image_to_text("paired", test, collection, *visible) == pytest.approx(1)
    assert image_to_text("encoded", test, collection, *visible) == pytest.approx(1 / 2)


def test_unseen_leaves_out_the_query_when_rows_are_missing_on_both_sides():
    # Only row 2 asks. Without its own text, the ranking is row 1 (wrong) and row 3 (right).
    test = part([NONE, NONE, A, NONE], [NONE, [2, 0], [3, 0], A], [A, B, A, A])

    assert image_to_text("unseen", test, test) == pytest.approx(1 / 2)


def test_items_with_no_label_or_no_target_modality_are_not_searched():
    test = part([A, A], [A, A], [A, NONE])
    collection = part([[9, 0], [9, 0], A, B], [[9, 0], NONE, A, B], [NONE, B, A, B])

    assert image_to_text("paired", test, collection) == pytest.approx(1)


def test_a_direction_with_no_query_is_left_out():
    untagged = part([A, B], [NONE, NONE], [A, B])

    cells = dict(run_protocols(Summing(), untagged, part([A, B], [A, B], [A, B])))

    assert {cell[:3] for cell in cells} == {
        ("paired", "image", "text"),
        ("encoded", "image", "text"),
    }


class RoundingByPosition(Summing):
    def represent(self, views, labels=None, labeled=None):
        codes, total = super().represent(views, labels, labeled)
        return codes, total * np.linspace(1, 1.00001, len(total), dtype=np.float32)[:, None]


def test_identical_items_score_exactly_chance_though_the_model_rounds_them_apart():
    alike = part([A] * 12, [A] * 12, [A] * 4 + [B] * 8)

    cells = dict(run_protocols(RoundingByPosition(), alike, alike))
    assert len(cells) == 3 * 2 * 2  # Protocols, directions and rankings.
    for measured in cells.values():
        assert measured.map == pytest.approx(measured.chance, abs=1e-12)


def test_the_visible_rows_are_the_documented_draw_and_the_rest_are_blank():
    labels = np.ones((200, 2), np.uint8)
    labels[:50] = 0

    shown, visible = Part({}, labels).reveal(0.3, seed=2)

    expected = (np.random.default_rng(2).random(200) < 0.3) & (np.arange(200) >= 50)
    assert visible.tolist() == shown.any(axis=1).tolist() == expected.tolist()
