"""A collection starts at the cosine, and leaves it only for a model that is better."""

import numpy as np
import pytest

from ssmh.items import Item, Tags, Vector
from ssmh.service import Catalog
from ssmh.service.collections.creating import create
from ssmh.service.collections.registry import Registry
from ssmh.service.editing import indexing, updating
from ssmh.service.searching.search import SearchOptions, search
from ssmh.service.supervision import worker
from ssmh.service.supervision.retraining import Retraining
from ssmh.service.supervision.tasks import TaskBoard
from tests.api.checks import ids
from tests.collections.shop import CLASSES, OWN, WIDTH, by_cosine, products, vectors
from tests.features.pictures import saved, scene
from tests.planted import settings_in
from tests.server import wait_until

KINDS, IMAGES, TEXTS = vectors(240)
ASKED, PICTURES, SENTENCES = vectors(40, seed=1)


def test_own_vectors_rank_exactly_by_their_cosine_within_and_across_modalities(empty):
    shop = empty.client("cosine")
    shop.create_collection(**OWN)
    assert shop.search(PICTURES[0])["hits"] == []
    assert shop.index(products(240)) == {"indexed": 240, "failed": []}
    for modality, target, rows in [
        ("text", None, IMAGES),
        ("image", None, TEXTS),
        ("image", "image", IMAGES),
        ("text", "text", TEXTS),
    ]:
        hits = shop.search(SENTENCES[0], modality=modality, target=target, k=20)["hits"]
        best, cosines = by_cosine(SENTENCES[0], rows, 20)
        assert ids(hits) == best
        assert [hit["score"] for hit in hits] == pytest.approx(cosines, abs=1e-5)
    assert ids(shop.similar("p0", k=5)["hits"]) == by_cosine(IMAGES[0], IMAGES, 6)[0][1:]
    assert shop.search(IMAGES[3], target="image", only_matches=True)["hits"][0]["id"] == "p3"
    assert shop.stats()["modalities"] == {"image": 240, "text": 240, "words": 0}
    assert shop.tasks() == {"tasks": []}


def test_tags_work_beside_own_vectors_before_any_training(empty):
    shop = empty.client("tagged")
    shop.create_collection(**OWN)
    shop.index([*products(80, texts=False), {"id": "note", "text": ["hat"]}])
    hats = [f"p{n}" for n in range(1, 48, 4)]
    assert shop.tag(hats, add=["hat"])["changed"] == hats
    found = ids(shop.search(["hat"], k=16)["hits"])
    assert set(found[:12]) == set(hats)
    assert np.mean([int(name[1:]) % 4 == 1 for name in found[12:]]) >= 0.75
    assert shop.tags("h")["tags"] == [{"tag": "hat", "count": 13}]
    assert ids(shop.search(IMAGES[0])["hits"]) == by_cosine(IMAGES[0], IMAGES[:80], 10)[0]
    assert len(shop.search_combined("hat", like=[{"id": "p1"}])["hits"]) == 10
    assert len(shop.review(3)["items"]) == 3
    shop.index(
        {"id": f"c{n}", "image": 3 * IMAGES[0] + IMAGES[n], "text": ["cap"]} for n in (1, 2, 3)
    )
    offered = [shop.annotate(3 * IMAGES[n] + IMAGES[9])["tags"] for n in (0, 2)]
    assert [[each["tag"] for each in tags] for tags in offered] == [["cap"], []]


def test_pictures_are_taken_at_once_by_a_collection_for_named_features(empty):
    album = empty.client("album")
    album.create_collection(image_features="colour-gist")
    album.index({"id": f"p{n}", "image": saved(scene(n))} for n in range(4))
    assert album.search(saved(scene(2)))["hits"][0]["id"] == "p2"
    assert album.thumbnail("p2").startswith(b"\xff\xd8")


def precision(find, queries):
    found = [[int(hit["id"][1:]) % 4 for hit in find(query)["hits"]] for query in queries]
    return np.mean(np.array(found) == ASKED[:, None])


@pytest.mark.slow
def test_indexing_labels_is_enough_to_pass_the_cosine(empty):
    shop = empty.client("learning")
    shop.create_collection(dimensions={"image": WIDTH})
    first = shop.stats()["model"]
    shop.index(products(240, labelled=True, texts=False)[:120] + products(240, texts=False)[120:])
    wait_until(lambda: shop.stats()["model"] != first, 120, 0.2)
    plain = precision(lambda query: shop.search(query, k=30, metric="cosine"), PICTURES)
    assert precision(lambda query: shop.search(query, k=30), PICTURES) > plain + 0.1
    assert shop.tasks()["tasks"][0]["automatic"]


def retrained(tmp_path, items, **inputs):
    """A collection, after the training that its items make due."""
    create(registry := Registry(settings_in(tmp_path)), "shop", **inputs)
    catalog = Catalog(registry.settings_of("shop"))
    assert indexing.upsert(catalog, items).indexed == len(items)
    Retraining(catalog).consider(is_reading=False)
    worker.run_queued(catalog)
    [task] = TaskBoard(catalog.settings).all()
    assert task.error is None
    return catalog


def finder(catalog, modality, **options):
    return lambda query: search(catalog, modality, Vector(query), SearchOptions(**options))


def test_labels_that_say_nothing_leave_the_cosine_in_place(tmp_path):
    chance = np.random.default_rng(5).choice(CLASSES, 240).tolist()
    items = [Item(f"p{n}", {"image": Vector(IMAGES[n])}, (chance[n],)) for n in range(240)]
    with retrained(tmp_path, items, **OWN) as catalog:
        assert catalog.model().is_cosine
        Retraining(catalog).consider(is_reading=False)
        assert len(TaskBoard(catalog.settings).all()) == 1


def test_a_learned_model_keeps_a_texts_own_picture_first_and_finds_more_of_its_kind(tmp_path):
    items = [Item(f"p{n}", {"image": Vector(IMAGES[n])}, (CLASSES[KINDS[n]],)) for n in range(240)]
    with retrained(tmp_path, items, **OWN) as catalog:
        assert not catalog.model().is_cosine
        learned, plain = (finder(catalog, "text", k=30, metric=m) for m in ("learned", "cosine"))
        assert precision(learned, SENTENCES) > precision(plain, SENTENCES)
        assert [learned(TEXTS[n])["hits"][0]["id"] for n in range(40)] == [i.id for i in items[:40]]
        # No item had a text when the model was trained.
        indexing.upsert(catalog, [Item(f"t{n}", {"text": Vector(TEXTS[n])}) for n in range(9)])
        assert finder(catalog, "image")(IMAGES[4])["hits"][0]["id"] == "t4"
        updating.tag(catalog, ["p1"], ["red"], [])
        assert search(catalog, "text", Tags({"red": 1}), SearchOptions())["hits"][0]["id"] == "p1"


def test_separate_spaces_meet_through_pairs_at_first_and_are_then_learned(tmp_path):
    turn = np.linalg.qr(np.random.default_rng(2).normal(size=(WIDTH, WIDTH)))[0][:, :20]
    texts = np.float32(TEXTS @ turn)
    items = [
        Item(f"p{n}", {"image": Vector(IMAGES[n]), "text": Vector(texts[n])}) for n in range(240)
    ]
    create(registry := Registry(settings_in(tmp_path)), "first", None, {"image": WIDTH, "text": 20})
    with Catalog(registry.settings_of("first")) as catalog:
        indexing.upsert(catalog, items)
        assert finder(catalog, "text")(texts[7])["hits"][0]["id"] == "p7"
    with retrained(tmp_path, items, dimensions={"image": WIDTH, "text": 20}) as catalog:
        new = [Item(f"new{n}", {"image": Vector(PICTURES[n])}) for n in range(40)]
        indexing.upsert(catalog, new)
        find = finder(catalog, "text", filter={"$ids": [item.id for item in new]})
        firsts = [find(np.float32(SENTENCES[n] @ turn))["hits"][0]["id"] for n in range(40)]
        assert np.mean([first == item.id for first, item in zip(firsts, new, strict=True)]) > 0.6
