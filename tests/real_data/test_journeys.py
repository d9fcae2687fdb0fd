"""Whole journeys on the real data sets, through the commands and a real server."""

import csv

import numpy as np
import pytest
from scipy.io import loadmat, savemat

from ssmh import Client
from tests.planted import settings_in
from tests.server import Server, run

pytestmark = pytest.mark.slow


def succeed(settings, *arguments):
    outcome = run(settings, *arguments)
    assert outcome.returncode == 0, outcome.stderr


def test_the_paper_solver_finds_the_other_modality_over_http(real_data, tmp_path):
    settings, arrays = settings_in(tmp_path), np.load(real_data / "corel5k/corel5k_dinov2.npz")
    np.savez(tmp_path / "sixth.npz", **{key: arrays[key][::6] for key in ("I_tr", "T_tr", "L_tr")})
    succeed(settings, "train", tmp_path / "sixth.npz", "--solver", "paper", "--bits", 64)
    views, classes = {"image": arrays["I_te"], "text": arrays["T_te"]}, arrays["L_te"].argmax(1)
    with Server(settings) as server, Client(server.url) as client:
        client.index(
            {"id": f"{name}-{row}", name: values, "metadata": {"class": int(classes[row])}}
            for name, rows in views.items()
            for row, values in enumerate(rows)
        )
        for name, rows in views.items():
            queries = [{"features": row.tolist()} for row in rows]
            found = server.json(
                "POST", f"/v1/search/{name}/batch", json={"queries": queries, "k": 5}
            )
            right = sum(
                hit["metadata"]["class"] == wanted
                for wanted, result in zip(classes, found["results"], strict=True)
                for hit in result["hits"]
            )
            assert right / (5 * len(rows)) >= 0.40


def test_review_spreads_over_the_classes_and_its_labels_help_the_other_photos(real_data, tmp_path):
    with (real_data / "corel5k/items.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))[::7]
    truth = {row["file"]: row["labels"] for row in rows}
    with (tmp_path / "photos.csv").open("w", newline="") as file:
        cells = [(row["file"], real_data / "corel5k" / row["file"], row["tags"]) for row in rows]
        csv.writer(file).writerows([("id", "file", "tags"), *cells])
    settings = settings_in(tmp_path)
    succeed(settings, "train", tmp_path / "photos.csv")
    succeed(settings, "index", tmp_path / "photos.csv")
    with Server(settings) as server, Client(server.url) as client:
        assert sum("tiger" in hit["tags"] for hit in server.hits("text", tags=["tiger"])) >= 9
        queue = [item["id"] for item in server.json("GET", "/v1/review?k=200")["items"]]
        rng, classes = np.random.default_rng(0), list(truth.values())
        by_chance = [len(set(rng.permutation(classes)[:50])) for _ in range(1000)]
        assert len({truth[item_id] for item_id in queue[:50]}) > np.percentile(by_chance, 95)
        others = [item_id for item_id in truth if item_id not in queue]

        def precision():
            """Among photos that get no label, since a labelled one is told its class."""
            shares = []
            for item_id in others[::2]:
                hits = client.similar(item_id, k=30, target="image")["hits"]
                found = [hit["id"] for hit in hits if hit["id"] not in queue][:10]
                shares += [truth[each] == truth[item_id] for each in found]
            return np.mean(shares)

        before = precision()
        for item_id in queue:
            client.patch(item_id, labels=[truth[item_id]])
        version = server.finished(server.json("POST", "/v1/models", json={}))["model"]
        server.finished(server.json("POST", f"/v1/models/{version}/activate"))
        assert precision() >= before + 0.025
        photo = real_data / "corel5k" / rows[7]["file"]
        client.index([{"id": "untagged", "image": photo}])
        hits = client.search(photo, target="image", k=3)["hits"]
        assert {hit["id"] for hit in hits[:2]} == {"untagged", rows[7]["file"]}  # One picture.


def test_six_modalities_are_served(real_data, tmp_path):
    settings, path = settings_in(tmp_path), tmp_path / "quarter.mat"
    arrays = loadmat(real_data / "handwritten/Handwritten.mat")
    for cell in arrays["X"]:
        cell[0] = cell[0][::4]
    savemat(path, {"X": arrays["X"], "y": arrays["y"][::4]})
    succeed(settings, "train", path)
    succeed(settings, "index", path)
    with Server(settings) as server:
        modalities = server.json("GET", "/v1/stats")["modalities"]
        assert list(modalities.values()) == [500] * 6
        [listed] = server.json("GET", "/v1/items", params={"limit": 1})["items"]
        item = server.json("GET", f"/v1/items/{listed['id']}")
        first, *others = modalities
        assert server.http.post(f"/v1/search/{first}", json=item[first]).status_code == 422
        for target in others:
            hits = server.hits(first, target=target, **item[first])
            assert [hit["labels"] for hit in hits] == [item["labels"]] * 10
