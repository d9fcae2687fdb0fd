"""Whole journeys on the real data sets, through the commands and a real server."""

import csv

import numpy as np

from ssmh import Client
from tests.planted import settings_in
from tests.server import Server, run


def succeed(settings, *arguments):
    outcome = run(settings, *arguments)
    assert outcome.returncode == 0, outcome.stderr


def test_the_paper_solver_finds_the_other_modality_over_http(real_data, tmp_path):
    settings, arrays = settings_in(tmp_path), np.load(real_data / "corel5k/corel5k_dinov2.npz")
    np.savez(tmp_path / "third.npz", **{key: arrays[key][::3] for key in ("I_tr", "T_tr", "L_tr")})
    succeed(settings, "train", tmp_path / "third.npz", "--solver", "paper", "--bits", 64)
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


def test_labelling_what_review_suggests_improves_similar_photos(real_data, tmp_path):
    with (real_data / "corel5k/items.csv").open(newline="") as file:
        rows = list(csv.DictReader(file))[::3]
    truth = {row["file"]: row["labels"] for row in rows}
    with (tmp_path / "third.csv").open("w", newline="") as file:
        cells = [(row["file"], real_data / "corel5k" / row["file"], row["tags"]) for row in rows]
        csv.writer(file).writerows([("id", "file", "tags"), *cells])
    settings = settings_in(tmp_path)
    succeed(settings, "train", tmp_path / "third.csv")
    succeed(settings, "index", tmp_path / "third.csv")
    with Server(settings) as server, Client(server.url) as client:

        def precision():
            return np.mean(
                [
                    truth[hit["id"]] == truth[item_id]
                    for item_id in list(truth)[::5]
                    for hit in client.similar(item_id, k=30, target="image")["hits"]
                ]
            )

        assert sum("tiger" in hit["tags"] for hit in server.hits("text", tags=["tiger"])) >= 9
        before = precision()
        for item in server.json("GET", "/v1/review", params={"k": 250})["items"]:
            client.patch(item["id"], labels=[truth[item["id"]]])
        version = server.finished(server.json("POST", "/v1/models", json={}))["model"]
        server.finished(server.json("POST", f"/v1/models/{version}/activate"))
        after = precision()
        photo = real_data / "corel5k" / rows[7]["file"]
        client.index([{"id": "untagged", "image": photo}])
        assert client.search(photo, target="image", k=1)["hits"][0]["id"] == "untagged"
    print(f"Precision@30 went from {before:.3f} to {after:.3f}.")
    assert after >= before + 0.06


def test_six_modalities_are_served(real_data, tmp_path):
    settings, path = settings_in(tmp_path), real_data / "handwritten/Handwritten.mat"
    succeed(settings, "train", path)
    succeed(settings, "index", path)
    with Server(settings) as server:
        modalities = server.json("GET", "/v1/stats")["modalities"]
        assert list(modalities.values()) == [2000] * 6
        [listed] = server.json("GET", "/v1/items", params={"limit": 1})["items"]
        item = server.json("GET", f"/v1/items/{listed['id']}")
        first, *others = modalities
        assert server.http.post(f"/v1/search/{first}", json=item[first]).status_code == 422
        for target in others:
            hits = server.hits(first, target=target, **item[first])
            assert [hit["labels"] for hit in hits] == [item["labels"]] * 10
