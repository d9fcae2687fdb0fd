import json

import numpy as np
import pytest
from PIL import Image
from typer.testing import CliRunner

from ssmh.cli.evaluate import evaluate
from ssmh.cli.options import Commands
from ssmh.errors import InvalidInput
from ssmh.evaluation.methods import comparator
from tests.evaluation.planted import planted

QUICK = ["--bits", "16", "--labeled", "0.5", "--seeds", "1"]


def run(*arguments):
    app = Commands()
    app.command()(evaluate)
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.fixture(scope="module")
def arrays(tmp_path_factory):
    path = tmp_path_factory.mktemp("arrays") / "planted.npz"
    columns, labels = planted(120).columns, np.eye(3)[np.arange(120) % 3]
    named = {"I": columns["image"], "T": columns["text"], "L": labels}
    parts = {"tr": slice(90), "te": slice(90, None)}
    np.savez(path, **{f"{key}_{part}": named[key][parts[part]] for key in named for part in parts})
    return path


@pytest.mark.slow
def test_json_has_every_setting_and_finds_the_planted_classes(arrays):
    result = run(arrays, "--bits", "16,32", "--labeled", "50%,1", "--seeds", 2, "--json")

    output = json.loads(result.stdout)
    assert output["items"] == {"train": 90, "queries": 30, "searched": 90}
    assert len(output["results"]) == 2 * 2 * 3 * 2 * 2
    assert {row["labeled"] for row in output["results"]} == {0.5, 1}
    for row in output["results"]:
        assert row["map"] > 0.95
        assert 0.3 < row["chance"] < 0.45
        assert len(row["map_by_seed"]) == 2


def test_the_table_has_a_line_for_each_solver_protocol_and_direction(arrays, tmp_path):
    report = tmp_path / "new" / "folder"

    result = run(arrays, *QUICK, "--solver", "closed-form,paper", "-k", 5, "--report", report)

    header, *lines = (line.split() for line in result.stdout.splitlines())
    assert "P@5(score)" in header
    assert [len(line) for line in lines] == [len(header)] * 12
    assert lines[-1][:6] == ["paper", "16", "50%", "unseen", "text", "image"]
    assert [path.name for path in report.iterdir()] == ["index.html"]


@pytest.mark.slow
def test_all_methods_stand_side_by_side_and_guesses_are_named_so(arrays, tmp_path, monkeypatch):
    monkeypatch.setattr(comparator, "FOLDS", 0)
    titles = ["ssmh", "CVH", "SCM", "CMSSH-style", "SePH", "MDBE", "S3FH-style", "logistic"]

    result = run(arrays, *QUICK, "--method", "all", "--curves", "--report", tmp_path)

    maps, curves = ([line.split() for line in t.splitlines()] for t in result.stdout.split("\n\n"))
    assert [line[0] for line in maps] == ["method", *titles * 6]
    assert maps[8][6:8] == ["-", "1.000"]
    assert curves[2] == ["ssmh", "16", "50%", "paired", "image", "text", "score", *["1.000"] * 9]
    page = (tmp_path / "index.html").read_text()
    for title in titles[:-1]:
        assert page.count(f"<title>{title}, by hamming</title>") == 2 * 6
    assert page.count("S3FH") == page.count("S3FH-style")


def test_a_method_that_needs_labels_is_left_out_where_none_is_visible(arrays):
    flags = ["--bits", 8, "--seeds", 1, "--json", "--labeled", 0]

    output = json.loads(run(arrays, *flags, "--method", "cvh,s3fh").stdout)

    assert {(row["method"], row["solver"]) for row in output["results"]} == {("cvh", None)}
    assert "S3FH-style is left out" in output["warnings"][0]
    with pytest.raises(InvalidInput, match="No method can run"):
        run(arrays, *flags, "--method", "s3fh")


def test_copied_test_rows_are_warned_of(tmp_path):
    image, text = np.random.default_rng(0).normal(size=(2, 12, 8))
    named = {"I": image, "T": text, "L": np.eye(3)[np.arange(12) % 3]}
    path = tmp_path / "copies.npz"
    np.savez(path, **{f"{key}_{part}": named[key] for key in named for part in ("tr", "te")})

    result = run(path, *QUICK, "--method", "cvh", "--json", "--report", tmp_path)

    assert json.loads(result.stdout)["repeated_test_items"] == {"image": 12, "text": 12}
    for shown in (result.stderr, (tmp_path / "index.html").read_text()):
        assert "12 of 12 test items repeat" in shown


def test_the_papers_protocol_runs_on_arrays_with_no_split(tmp_path):
    truth = np.arange(200) % 3
    tags = np.random.default_rng(0).random((200, 30)) < 0.6 * (np.arange(30) % 3 == truth[:, None])
    for key, array in {"XAll": planted(200).columns["image"], "YAll": tags}.items():
        np.savez(tmp_path / f"{key}.npz", **{key: array})
    np.savez(tmp_path / "LAll.npz", LAll=np.eye(3)[truth])

    output = json.loads(run(tmp_path, *QUICK, "--queries", 0.05, "--tag-pca", 5, "--json").stdout)

    assert output["items"] == {"train": 190, "queries": 10, "searched": 190}
    assert output["modalities"] == {"image": 8, "text": 5}
    assert output["results"][0]["map"] > 0.9
    by_score = [row for row in output["words"] if row["ranking"] == "score"]
    assert {row["method"] for row in by_score} == {"ssmh", "kernel-ridge"}
    assert all(row["value"] > row["chance"] + 0.2 for row in by_score)


def test_a_manifest_may_lack_some_labels_tags_and_pictures(tmp_path):
    lines = ["file,tags,labels"]
    for row in range(40):
        stripes = np.tile(np.arange(32) // 4 % 2 * (150 + row), (32, 1)).astype(np.uint8)
        Image.fromarray(stripes.T if row % 2 else stripes).save(tmp_path / f"{row}.png")
        name = "across" if row % 2 else "upright"
        lines.append(f"{row}.png,{name if row % 5 else ''},{name if row < 30 else ''}")
    (tmp_path / "items.csv").write_text("\n".join(lines))
    (tmp_path / "7.png").write_text("not a picture")

    result = run(tmp_path / "items.csv", *QUICK, "--queries", "20%", "--json")

    output = json.loads(result.stdout)
    assert output["items"] == {"train": 34, "queries": 6, "searched": 24}
    assert min(row["map"] for row in output["results"] if row["protocol"] == "paired") > 0.95
    assert "7.png" in result.stderr


@pytest.mark.parametrize(
    ("flag", "value", "message"),
    [
        ("--bits", "16,20", "20, but must be a multiple of 8"),
        ("--bits", "many", "separated by commas"),
        ("--labeled", "10,90", "from 0 to 1"),
        ("--labeled", "nan", "from 0 to 1"),
        ("--labeled", "", "separated by commas"),
        ("--solver", "best", "closed-form or paper"),
        ("--method", "ssmh,best", "ssmh, cvh, scm, cmssh, seph, mdbe, s3fh, logistic or all"),
        ("--queries", "1", "above 0 and below 1"),
    ],
)
def test_a_wrong_flag_is_refused_before_the_data_is_read(flag, value, message):
    with pytest.raises(InvalidInput, match=message):
        run("missing.npz", flag, value)


def test_pca_to_more_dimensions_than_there_are_tags_is_refused(arrays):
    with pytest.raises(InvalidInput, match=r"number of tags \(8\)"):
        run(arrays, "--tag-pca", 500)


def test_a_report_folder_that_is_a_file_is_refused(arrays):
    with pytest.raises(InvalidInput, match="cannot be written"):
        run(arrays, "--report", arrays)
