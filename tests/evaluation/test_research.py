"""What a researcher needs: the paper's parameters, its table, and scores for other codes."""

import csv

import numpy as np
import pytest
from sklearn.model_selection import GridSearchCV
from typer.testing import CliRunner

from ssmh import SSMH
from ssmh.cli.main import app
from ssmh.errors import InvalidInput
from ssmh.evaluation import Part, mean_average_precision, paper_table, run_protocols

RNG = np.random.default_rng(0)
CLASSES = np.arange(120) % 3
VIEWS = {
    name: np.float32(RNG.normal(size=(3, width))[CLASSES] + RNG.normal(size=(120, width)))
    for name, width in (("image", 9), ("text", 5))
}
SIGNS = np.array([[1, 1, 1, 1], [1, 1, 1, -1], [1, -1, 1, 1], [-1, -1, 1, 1]])


@pytest.mark.parametrize(
    "codes", [SIGNS, SIGNS * 0.3, SIGNS > 0, np.uint8(SIGNS > 0), np.packbits(SIGNS > 0, axis=1)]
)
@pytest.mark.parametrize("labels", [np.array([7, 7, 2, 7]), np.eye(2)[[0, 0, 1, 0]]])
def test_codes_in_any_usual_form_score_as_by_hand(codes, labels):
    # A right and a wrong item tie for the first place, and the other right one comes third.
    expected = ((1 + 2 / 3) / 2 + (1 / 2 + 2 / 3) / 2) / 2
    found = mean_average_precision(codes[:1], codes[1:], labels[:1], labels[1:])
    assert found == pytest.approx(expected)
    with pytest.raises(InvalidInput):
        mean_average_precision(codes[:1], codes[1:], labels[:2], labels[2:])


def test_the_score_is_that_of_the_unseen_protocol():
    model, part = SSMH(16).fit(VIEWS, CLASSES), Part(VIEWS, np.eye(3, dtype=np.uint8)[CLASSES])
    cells = run_protocols(model, part, part, protocols=["unseen"], rankings=["hamming"])
    assert model.score(VIEWS, CLASSES) == pytest.approx(np.mean([found.map for _, found in cells]))
    assert np.array_equal(np.packbits(model.transform(VIEWS) > 0, axis=1), model.encode(VIEWS))


def test_a_grid_search_prefers_a_descent_that_moves():
    model = SSMH(16, solver="paper", max_iter=40, modalities={"image": 9, "text": 5})
    search = GridSearchCV(model, {"step_size": [0, 0.02]}, cv=2, error_score="raise")
    search.fit(np.hstack(list(VIEWS.values())), CLASSES)
    assert search.best_params_ == {"step_size": 0.02}


@pytest.mark.parametrize("change", [{"alpha": 0.1}, {"gamma": 5}, {"max_iter": 3}])
def test_each_parameter_changes_the_model_and_is_stored(change):
    usual, other = (SSMH(16, solver="paper", **c).fit(VIEWS, CLASSES) for c in ({}, change))
    assert not np.array_equal(usual.encode(VIEWS), other.encode(VIEWS))
    restored = SSMH.from_state(*other.to_state())
    assert restored.get_params() == other.get_params()
    assert np.array_equal(restored.encode(VIEWS, CLASSES), other.encode(VIEWS, CLASSES))


def test_the_table_has_methods_by_code_lengths_and_tells_the_solvers_apart(tmp_path):
    np.savez(
        tmp_path / "data.npz", XAll=VIEWS["image"], YAll=VIEWS["text"], LAll=np.eye(3)[CLASSES]
    )
    flags = [
        "--solver",
        "closed-form,paper",
        "--bits",
        "8,16",
        "--labeled",
        "0.5",
        "--seeds",
        "1",
        "--table",
        "csv",
    ]
    result = CliRunner().invoke(app, ["evaluate", str(tmp_path / "data.npz"), *flags])
    header, *rows = csv.reader(result.stdout.splitlines())
    assert header == ["task", "labeled", "method", "8 bits", "16 bits"]
    assert [row[:3] for row in rows] == [
        [task, "50%", method]
        for task in ("image to text", "text to image")
        for method in ("ssmh closed-form", "SSMH (Tian et al. 2017)")
    ]
    assert all(1 / 3 < float(figure) <= 1 for row in rows for figure in row[3:])


def test_names_stay_text_in_latex_and_in_a_spreadsheet():
    rows = [["=a_b to c", "10%", name, figure] for name, figure in (("A", "0.300"), ("B", "0.500"))]
    table = ["task", "labeled", "method", "8 bits"], rows
    assert r"=a\_b to c & 10\% & B & \textbf{0.500} \\" in paper_table.as_latex(table)
    assert paper_table.as_csv(table).splitlines()[1] == "'=a_b to c,10%,A,0.300"
