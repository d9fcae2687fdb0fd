"""Searching by words, in every back end: local flat, local IVF and Milvus Lite."""

from itertools import groupby

import numpy as np
import pytest

from ssmh.errors import InvalidInput
from ssmh.items import Item, Tags, Text, Words
from ssmh.service import Catalog
from ssmh.service.editing import deleting, indexing, updating
from ssmh.service.searching import annotation
from ssmh.service.searching.search import SearchOptions, search, similar
from ssmh.waiting import Wait, WouldBlock, waiting_at_most
from tests.planted import settings_in, store_model
from tests.service.scenes import BARE, MANY, MILVUS, TAGGED, UNNAMED, picture, scene, scenes, shows


def hits(catalog, asked, k=10, **options):
    given = Text(asked) if isinstance(asked, str) else Tags(dict.fromkeys(asked, 1.0))
    return search(catalog, "text", given, SearchOptions(k, **options))["hits"]


def ids(found):
    return [hit["id"] for hit in found]


def carrying(stock, wanted, unwanted=()):
    tags = {item.id: set(item.inputs["text"].weights) for item in stock if "text" in item.inputs}
    return {name for name, own in tags.items() if own >= set(wanted) and own.isdisjoint(unwanted)}


@pytest.mark.parametrize("back_end", ["flat", "ivf", MILVUS])
@pytest.mark.parametrize(
    ("asked", "wanted", "unwanted"),
    [("sky", ["sky"], []), ("sky water", ["sky", "water"], []), ("sky -water", ["sky"], ["water"])],
)
def test_carriers_lead_and_pages_make_one_ranking(large, back_end, asked, wanted, unwanted):
    catalog, right = large(back_end), carrying(MANY, wanted, unwanted)
    whole = hits(catalog, asked, 10_000)
    assert set(ids(whole[: len(right)])) == right and len(set(ids(whole))) == len(whole) == len(
        MANY
    )
    assert all(hit["matched"] == sorted(set(wanted) & set(hit["tags"])) for hit in whole)
    for offset in (0, 95, 195, len(right) - 3, len(right) + 190):
        assert hits(catalog, asked, 12, offset=offset) == whole[offset : offset + 12]
    assert hits(catalog, asked, 10_000, carried="only") == whole[: len(right)]
    assert hits(catalog, asked, 50, carried="skip") == whole[len(right) :][:50]
    if unwanted:
        last = carrying(MANY, unwanted)
        assert set(ids(whole[-len(last) :])) == last


@pytest.mark.parametrize("back_end", ["flat", "ivf"])
@pytest.mark.parametrize("asked", ["dog", "dog snow", "dog without snow"])
def test_a_shortlist_finds_nine_of_the_ten_best_bare_pictures(large, back_end, asked):
    found, best = (hits(large(back_end), asked, carried="skip", exact=e) for e in (False, True))
    assert len(set(ids(found)) & set(ids(best))) >= 9
    assert all(shows(hit, "dog") for hit in found[:3])
    if "snow" in asked:
        assert {shows(hit, "snow") for hit in found[:3]} == {"without" not in asked}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("asked", "options"),
    [
        *((asked, {}) for asked in ("birds", "sky water", "-sky", "a dog in a boat, no snow")),
        ("tree", {"carried": "skip"}),
        ("tree -car", {"filter": {"shows": "sky"}}),
        ("tree", {"rescore": False, "carried": "only"}),
        ("tree", {"max_distance": 20}),
    ],
)
def test_milvus_gives_the_same_answers(large, asked, options):
    exact = hits(large("flat"), asked, 700, exact=True, **options)
    assert exact and hits(large("milvus"), asked, 700, exact=True, **options) == exact
    for back_end in ("flat", "milvus"):
        found = ids(hits(large(back_end), asked, 700, **options))
        assert len(set(found) & set(ids(exact))) >= 0.98 * len(exact) and found[0] == exact[0]["id"]


def test_a_search_that_cannot_wait_loads_no_model(large):
    with Catalog(large("flat").settings) as fresh:
        with pytest.raises(WouldBlock), waiting_at_most(Wait.NOTHING):
            fresh.model()
        expected = hits(fresh, "sky")
        with waiting_at_most(Wait.NOTHING):
            assert hits(fresh, "sky") == expected


def test_the_best_picture_leads_among_carriers_and_two_words_mean_both(pair):
    catalog, _ = pair
    indexing.upsert(
        catalog, [scene("mistagged", ["car"], ["dog"]), scene("half", ["dog", "boat"], ["dog"])]
    )
    assert ids(hits(catalog, "dog", 999, carried="only"))[-1] == "mistagged"
    others = hits(catalog, "dog boat", 5, carried="skip")
    assert others[0]["id"] == "half" and others[0]["matched"] == ["dog"]
    assert [(shows(hit, "dog", "boat"), hit["matched"]) for hit in others[1:]] == [(True, [])] * 4


def test_without_rescoring_the_order_stays_that_of_the_codes(pair):
    found = hits(pair[0], "dog", 500, rescore=False)
    assert [hit["distance"] for hit in found] == sorted(hit["distance"] for hit in found)
    assert len(list(groupby(bool(hit["matched"]) for hit in found))) > 2


def test_the_exact_spelling_comes_before_its_plural_or_singular(pair):
    catalog, _ = pair
    indexing.upsert(catalog, [scene("pack", ["car"], ["dogs"])])
    singular = carrying(TAGGED, ["dog"])
    assert ids(hits(catalog, ["dog"], 999, carried="only"))[-1] == "pack"
    first, *rest = hits(catalog, ["dogs"], 999, carried="only")
    assert (first["id"], set(ids(rest)), rest[0]["matched"]) == ("pack", singular, ["dogs"])
    assert ids(hits(catalog, "dogs -dog", 999, carried="only")) == ["pack"]
    assert "pack" not in ids(hits(catalog, "-dog", 999, carried="only"))


def test_a_rare_word_weighs_more_in_a_sentence(pair):
    catalog, _ = pair
    common = [Item(f"note-{n}", {"text": Text("Holiday in summer")}) for n in range(40)]
    rare = Item("rare", {"text": Text("Lisbon")})
    indexing.upsert(catalog, [*common, rare, Item("one common", {"text": Text("Holiday")})])
    found = ids(hits(catalog, "a summer holiday in Lisbon", 50, target="text"))
    assert found.index("rare") < found.index("one common")


def test_captions_labels_and_file_names_are_carried_too(pair):
    catalog, other = pair
    text = Words({"Kite": 1.0}, ("A red sail.", "Two children look up."))
    stock = [
        Item("trip/IMG_0003.jpg", {"image": picture(["car"])}),
        Item("captioned", {"image": picture(["sky"]), "text": text}),
        scene("labelled", ["tree"], labels=("Open-air",)),
    ]
    indexing.upsert(catalog, stock)
    assert other.index.get("captioned").item.inputs["text"] == text
    for asked, name in [
        ("IMG_0003", 0),
        ("a child and a kite", 1),
        (["red sail"], 1),
        ("open air", 2),
    ]:
        assert ids(hits(other, asked, carried="only")) == [stock[name].id]


def test_an_item_of_which_the_model_knows_nothing_is_found_by_its_words_alone(pair):
    catalog, _ = pair
    indexing.upsert(catalog, [Item("note", {"text": Tags({"receipt": 1.0})})])
    assert ids(hits(catalog, "receipt", 1, target="text")) == ["note"]
    by_picture = search(catalog, "image", picture(["sky"]), SearchOptions(999))["hits"]
    for found in (hits(catalog, "sky -car", 999, target="text"), by_picture):
        assert set(ids(found)) == carrying(TAGGED, [])


def test_a_new_word_works_at_once_in_another_process_and_is_forgotten_with_its_last_carrier(pair):
    catalog, other = pair
    examples = [item.id for item in BARE if UNNAMED in item.metadata["shows"]]

    def precision():
        found = hits(other, [UNNAMED], 80, carried="skip")
        return np.mean([shows(hit, UNNAMED) for hit in found])

    def suggested(*things):
        return [t["tag"] for t in annotation.annotate(other, "image", picture(things), 2)["tags"]]

    assert updating.tag(catalog, examples[:3], ["Kite"], [])["changed"] == examples[:3]
    assert set(ids(hits(other, "kites", 3))) == set(examples[:3])
    assert annotation.complete_tags(other, "KI", 5)["tags"] == [{"tag": "Kite", "count": 3}]
    assert annotation.complete_tags(other, "kiet", 5)["near"] == ["Kite"]
    assert "Kite" in suggested(UNNAMED) and "Kite" not in suggested("car", "bird")
    from_three = precision()
    updating.tag(catalog, examples[:20], ["kite"], [])
    assert 0.6 < from_three < precision()
    updating.tag(catalog, examples[1:], [], ["KITE"])
    assert ids(hits(other, [UNNAMED], carried="only")) == examples[:1]
    deleting.delete(catalog, examples[0])
    with pytest.raises(InvalidInput, match="no known tag"):
        hits(other, [UNNAMED])
    assert annotation.complete_tags(other, "ki", 5)["tags"] == []
    assert "Kite" not in suggested(UNNAMED)


@pytest.mark.parametrize("trained_on", ["nothing", "three tags", "the paper's solver"])
def test_a_word_is_learned_whatever_the_model_was_trained_on(tmp_path, trained_on):
    settings, stock = settings_in(tmp_path), scenes(300, tagged=False)
    examples = [item for item in stock if item.metadata["shows"] == ["dog"]][:3]
    if trained_on == "three tags":
        for item in examples:
            item.inputs["text"] = Tags({"Rex": 1.0})
    paper = trained_on == "the paper's solver"
    store_model(
        settings, items=TAGGED if paper else stock, solver="paper" if paper else "closed-form"
    )
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, stock)
        updating.tag(catalog, [item.id for item in examples], ["Rex"], [])
        assert [shows(hit, "dog") for hit in hits(catalog, "rex", 15)] == [True] * 15
        if not paper:
            [dog], for_car = (
                annotation.annotate(catalog, "image", picture([thing]), 1)["tags"]
                for thing in ("dog", "car")
            )
            assert (dog["tag"], for_car) == ("Rex", [])


def test_a_picture_finds_its_copy_first_whatever_words_that_has(open_with):
    copy = scene("copy", ["dog"], ["snow", "car"], seed=7)
    catalog, _ = open_with("flat", [*TAGGED, *BARE, copy])
    found = search(catalog, "image", copy.inputs["image"], SearchOptions(target="image"))["hits"]
    assert (found[0]["id"], found[0]["score"]) == ("copy", pytest.approx(1, abs=0.01))


def test_look_alikes_keep_the_nearest_picture(large):
    features = np.array([item.inputs["image"].values for item in MANY])
    features /= np.linalg.norm(features, axis=1, keepdims=True)
    for row in range(len(MANY) - 40, len(MANY)):
        nearest = MANY[np.argsort(features @ features[row])[-2]].id
        found = similar(large("flat"), MANY[row].id, SearchOptions(target="image"))["hits"]
        assert nearest in ids(found)
