import json

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from ssmh.cli.inspect import inspect
from ssmh.cli.options import Commands, Reading
from tests.datasets.helpers import pictures


def run(*arguments):
    app = Commands()
    app.command()(inspect)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False).stdout


@pytest.fixture
def manifest(tmp_path):
    Image.effect_noise((64, 64), 50).save(tmp_path / "good.jpg")
    (tmp_path / "cut.jpg").write_bytes((tmp_path / "good.jpg").read_bytes()[:900])
    (tmp_path / "items.csv").write_text(
        "id,file,tags,labels,split,year\n"
        "a,good.jpg,old,,train,1\n"
        "a,good.jpg,Sky;sun,out,train,2020\n"
        "b,cut.jpg,sky,out;\x1b[31mred,test,\n"
        "c,gone.jpg,sky,,train,\n"
    )
    return tmp_path / "items.csv"


def test_json_gives_the_counts_and_every_problem(manifest):
    summary = json.loads(run(manifest, "--json"))
    repeated, cut, gone = (problem["message"] for problem in summary.pop("problems"))
    assert summary.pop("examples")[0] == {
        "id": "a",
        "file": str(manifest.with_name("good.jpg")),
        "tags": ["Sky", "sun"],
        "captions": [],
        "labels": ["out"],
        "split": "train",
    }
    assert summary == {
        "layout": "table",
        "items": 3,
        "modalities": {
            "image": {"items": 3, "kinds": {"pictures": 3}, "width": None},
            "text": {"items": 3, "kinds": {"tags": 3}, "width": None},
        },
        "splits": {"train": 2, "test": 1},
        "labelled": 2,
        "labels": {"out": 2, "\x1b[31mred": 1},
        "distinct_tags": 2,
        "top_tags": {"sky": 3, "sun": 1},
        "metadata": {"year": "number"},
    }
    assert "'a' is also on line 2" in repeated
    assert "cut.jpg (items.csv line 4)" in cut
    assert "gone.jpg (items.csv line 5)" in gone


def test_the_report_shows_users_text_without_obeying_it(manifest):
    report = run(manifest)
    assert all(fact in report for fact in ("3 pictures", "sky (3)", "out (2)", "line 5"))
    assert "a | tags: Sky, sun | labels: out | split: train" in report
    assert "\x1b" not in report


def test_flags_reach_the_reader(tmp_path):
    np.savez(tmp_path / "d.npz", a=np.ones((4, 3)), b=np.eye(4, 2), c=[1, 1, 2, -1])
    flags = ("--image-key", "a", "--text-key", "b", "--label-key", "c")
    summary = json.loads(run(tmp_path / "d.npz", *flags, "--json"))
    assert summary["modalities"]["text"] == {"items": 2, "kinds": {"features": 2}, "width": 2}
    assert summary["labels"] == {"1": 2, "2": 1}


def test_the_flag_that_a_note_names_brings_folders_back(tmp_path):
    pictures(tmp_path, "1999/a.jpg", "2004/b.jpg")
    assert "dates (1999, 2004). --folder-labels" in run(tmp_path)
    assert json.loads(run(tmp_path, "--folder-labels", "--json"))["labels"] == {
        "1999": 1,
        "2004": 1,
    }


def test_vectors_that_will_fail_are_named(tmp_path):
    rows = {"a": [1, 2], "b": [1, float("nan")], "c": [1, 2, 3]}
    lines = (json.dumps({"id": key, "image": {"features": row}}) for key, row in rows.items())
    (tmp_path / "d.jsonl").write_text("\n".join(lines))
    problems = json.loads(run(tmp_path / "d.jsonl", "--json"))["problems"]
    assert [problem["where"] for problem in problems] == ["b", "c"]


def test_other_commands_print_the_first_problems_on_standard_error(tmp_path, capsys):
    (tmp_path / "d.csv").write_text("id,file\n" + "a,a.jpg\n" * 26)
    assert len(Reading().read(tmp_path / "d.csv")) == 1
    printed = capsys.readouterr()
    assert (printed.out, printed.err.count("also on line")) == ("", 10)
    assert "15 more" in printed.err
