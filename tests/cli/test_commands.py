import json
import re
import socket
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
from PIL import Image

TAGS = {"bars": "upright;fence", "rungs": "level;ladder", "checks": "squares;board"}


def draw(kind, seed, path):
    rng = np.random.default_rng(seed)
    y, x = (np.mgrid[:48, :48] + rng.integers(8)) // 4 % 2
    pattern = {"bars": x, "rungs": y, "checks": x ^ y}[kind]
    Path(path).parent.mkdir(parents=True, exist_ok=True)
    Image.fromarray(np.uint8(40 + 150 * pattern + rng.integers(40, size=x.shape))).save(path)
    return path


@pytest.fixture
def photos(tmp_path):
    rows = ["file,tags,labels,split,year"]
    for n, kind in enumerate(list(TAGS) * 14):
        draw(kind, n, tmp_path / "photos" / kind / f"{n}.png")
        label, split = kind if n < 24 else "", "train" if n < 36 else "test"
        rows.append(f"photos/{kind}/{n}.png,{TAGS[kind]},{label},{split},{2000 + n}")
    (tmp_path / "items.csv").write_text("\n".join(rows))


def kinds(outcome):
    assert outcome.status == 0, outcome.err
    return [Path(hit["id"]).parent.name for hit in json.loads(outcome.out)["hits"]]


def test_train_index_and_search_by_tag_sentence_and_picture(ssmh, photos):
    trained = ssmh("train", "items.csv", "--bits", 32)
    assert re.fullmatch(r"\w{8}\n", trained.out)
    assert "Trained on 36 items" in trained.err
    assert "chance is" in trained.err
    assert ssmh("index", "items.csv").out == "Indexed 42 items.\n"
    assert kinds(ssmh("search", "--tags", "Fence, upright", "-k", 5, "--json")) == ["bars"] * 5
    assert kinds(ssmh("search", "--text", "A ladder!", "-k", 5, "--json")) == ["rungs"] * 5
    query = draw("checks", 99, "query.png")
    assert kinds(ssmh("search", "--image", query, "-k", 5, "--json")) == ["checks"] * 5
    table = ssmh("search", "--tags", "fence,laddr", "--filter", '{"year": 2001}')
    assert [line.split()[0] for line in table.out.splitlines()] == ["id", "photos/rungs/1.png"]
    assert "did you mean ladder" in table.err


def test_a_search_denies_words_and_chooses_among_their_carriers(ssmh, photos):
    ssmh("train", "items.csv")
    ssmh("index", "items.csv")

    def hits(*arguments):
        return json.loads(ssmh("search", *arguments, "-k", 99, "--json").out)["hits"]

    fences = {f"photos/bars/{n}.png" for n in range(0, 42, 3)}
    for query in (("--tags", "fence,-ladder"), ("--text", "fences without ladders")):
        assert {hit["id"] for hit in hits(*query, "--carried", "only")} == fences
        assert all("rungs" in hit["id"] for hit in hits(*query)[-14:])
    everything = hits("--tags", "fence")
    others = hits("--tags", "fence", "--carried", "skip")
    assert others == everything[len(fences) :]
    assert [hit["matched"] for hit in everything] == [["fence"]] * len(fences) + [[]] * len(others)


def test_a_folder_of_untagged_pictures_is_searched_by_folder_name_and_by_picture(ssmh, photos):
    assert ssmh("train", "photos").status == 0
    assert ssmh("index", "photos").status == 0
    assert kinds(ssmh("search", "--tags", "Rungs", "--json")) == ["rungs"] * 10
    assert kinds(ssmh("search", "--text", "some bars", "--json")) == ["bars"] * 10
    assert (
        kinds(ssmh("search", "--image", draw("checks", 99, "q.png"), "--json")) == ["checks"] * 10
    )


def test_a_broken_picture_fails_alone_by_name(ssmh, photos):
    Path("photos/bars/3.png").write_text("not a picture")
    assert "photos/bars/3.png" in ssmh("train", "items.csv").err
    indexed = ssmh("index", "items.csv")
    assert (indexed.status, indexed.out) == (0, "Indexed 41 items; 1 failed.\n")
    assert "photos/bars/3.png" in indexed.err


@pytest.mark.slow
@pytest.mark.parametrize("name", ["out.csv", "out.jsonl"])
def test_an_export_trains_and_indexes_like_the_original(ssmh, photos, name):
    ssmh("train", "items.csv")
    ssmh("index", "items.csv")
    assert ssmh("export", name).out == f"Exported 42 items to {name}.\n"
    elsewhere = ("--model-store", "m2", "--data-dir", "d2")
    assert ssmh("train", name, *elsewhere[:2]).status == 0
    assert ssmh("index", name, *elsewhere).out == "Indexed 42 items.\n"
    found = ssmh("search", "--image", draw("bars", 99, "q.png"), "--json", *elsewhere)
    assert kinds(found) == ["bars"] * 10
    assert all(hit["has_thumbnail"] for hit in json.loads(found.out)["hits"])


def test_models_are_listed_activated_and_removed(ssmh, photos):
    first, second = (ssmh("train", "items.csv", "--bits", bits).out.strip() for bits in (16, 32))

    def listed():
        return [line.split()[:2] for line in ssmh("models", "list").out.splitlines()[1:]]

    assert listed() == [[first, "*"], [second, "-"]]
    assert "is active" in ssmh("models", "remove", first).err
    assert ssmh("models", "activate", second).status == 0
    assert ssmh("models", "remove", first).status == 0
    assert listed() == [[second, "*"]]
    assert not Path("data").exists()


def test_going_back_says_that_the_model_is_held_and_how_to_release_it(ssmh, photos):
    first, second = (ssmh("train", "items.csv", "--bits", bits).out.strip() for bits in (16, 32))
    ssmh("index", "items.csv")
    assert "held" not in ssmh("models", "activate", second).err
    assert "ssmh models release" in ssmh("models", "activate", first).err
    notes = ssmh("models", "list").err
    assert "ssmh models release" in notes
    assert f"ssmh models activate {second}" in notes
    assert ssmh("models", "release").status == 0
    assert "held" not in ssmh("models", "list").err


@pytest.mark.slow
def test_training_warns_when_the_labels_are_noise(ssmh):
    rng = np.random.default_rng(0)
    arrays = {"I_tr": rng.normal(size=(400, 8)), "T_tr": rng.normal(size=(400, 6))}
    np.savez("noise.npz", L_tr=rng.integers(4, size=400), **arrays)
    assert "ready-made" in ssmh("train", "noise.npz", "--tag-pca", 3).err.splitlines()[-1]
    assert "warning: this model is no better than chance" in ssmh("train", "noise.npz").err


@pytest.mark.parametrize(
    ("arguments", "cause"),
    [
        (("train", "missing.csv"), "missing.csv"),
        (("train", "items.csv", "--bits", 12), "multiple of 8"),
        (("train", "items.csv", "--solver", "magic"), "'paper'"),
        (("train", "items.csv", "--model-store", "items.csv/models"), "items.csv"),
        (("index", "items.csv"), "ssmh train"),
        (("search", "--tags", "fence"), "ssmh train"),
        (("search",), "--tags, --text, --image or --like"),
        (("search", "--image", "missing.jpg"), "missing.jpg"),
        (("models", "activate", "nothing"), "ssmh models list"),
        (("backup", "b.zip"), "ssmh train"),
        (("restore", "missing.zip"), "missing.zip"),
        (("serve", "--host", "0.0.0.0"), "SSMH_API_KEY"),
        (("serve", "--log-format", "xml"), "'json'"),
    ],
)
def test_a_mistake_exits_2_with_its_cause_and_stores_nothing(ssmh, photos, arguments, cause):
    outcome = ssmh(*arguments)
    assert (outcome.status, outcome.out) == (2, "")
    assert cause in outcome.err.splitlines()[-1]
    assert not Path("model_store").exists()
    assert not Path("data").exists()


def test_a_port_in_use_is_named(ssmh):
    with socket.create_server(("127.0.0.1", 0)) as taken:
        outcome = ssmh("serve", "--port", taken.getsockname()[1])
    assert outcome.status == 2
    assert "--port" in outcome.err


def test_help_does_not_import_the_numeric_stack():
    command = [sys.executable, "-X", "importtime", "-m", "ssmh", "--help"]
    helped = subprocess.run(command, capture_output=True, text=True, check=True)
    imported = {line.rpartition("|")[2].strip() for line in helped.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"numpy", "scipy", "sklearn", "faiss", "PIL", "fastapi"}


def test_indexing_again_keeps_labels_that_the_data_lacks_unless_told_not_to(ssmh, photos):
    ssmh("train", "items.csv")
    ssmh("index", "items.csv")
    Path("again.csv").write_text("file,labels\nphotos/bars/0.png,\nphotos/bars/3.png,checks\n")

    def labels():
        hits = json.loads(ssmh("search", "--tags", "fence", "-k", 99, "--json").out)["hits"]
        found = {hit["id"]: hit["labels"] for hit in hits}
        return [found[f"photos/bars/{n}.png"] for n in (0, 3)]

    ssmh("index", "again.csv")
    assert labels() == [["bars"], ["checks"]]
    ssmh("index", "again.csv", "--replace-labels")
    assert labels() == [[], ["checks"]]
