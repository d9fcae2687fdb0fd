"""Synonyms and translations, with the real sentence encoders."""

import pytest

from ssmh.errors import Unavailable, Unsupported
from ssmh.features import FeatureOptions
from ssmh.items import Tags, Text
from ssmh.service import Catalog
from ssmh.service.editing import indexing, updating
from ssmh.service.searching.search import SearchOptions, search
from tests.planted import settings_in, store_model
from tests.service.scenes import UNNAMED, scenes, shows
from tests.service.test_words import carrying, ids

TAGGED, BARE = scenes(120), scenes(120, start=120, tagged=False)


def opened(folder, text_features):
    settings = settings_in(folder)
    try:
        store_model(settings, items=TAGGED, features=FeatureOptions(text_features=text_features))
    except (Unavailable, Unsupported) as error:
        pytest.skip(error.message)
    with Catalog(settings) as catalog:
        indexing.upsert(catalog, TAGGED + BARE)
        yield catalog


@pytest.fixture(scope="module")
def english(tmp_path_factory):
    yield from opened(tmp_path_factory.mktemp("english"), "minilm")


@pytest.fixture(scope="module")
def multilingual(tmp_path_factory):
    yield from opened(tmp_path_factory.mktemp("multilingual"), "multilingual")


def ask(catalog, asked, **options):
    given = Text(asked) if isinstance(asked, str) else Tags(dict.fromkeys(asked, 1.0))
    return search(catalog, "text", given, SearchOptions(**options))


@pytest.mark.parametrize("asked", ["automobile", ["automobile"], "A photo of an automobile"])
def test_a_synonym_finds_the_carriers_and_then_their_like_and_the_answer_says_so(english, asked):
    answer = ask(english, asked)
    assert (answer["read_as"], answer["unknown_tags"]) == ({"automobile": ["car"]}, [])
    assert [(hit["matched"], hit["score"] // 1) for hit in answer["hits"]] == [(["car"], 1)] * 10
    assert [shows(hit, "car") for hit in ask(english, asked, carried="skip")["hits"]] == [True] * 10


def test_a_known_word_is_read_as_itself(english):
    answer = ask(english, "cars")
    assert answer["read_as"] == {}
    assert answer["hits"][0]["matched"] == ["cars"]


def test_a_synonym_can_be_denied(english):
    answer = ask(english, "dog without automobiles", k=1000, carried="only")
    assert (
        answer["hits"]
        == ask(english, "dog without automobiles", k=1000)["hits"][: len(answer["hits"])]
    )
    assert set(ids(answer["hits"])) == carrying(TAGGED, ["dog"], ["car"])


def test_a_word_that_is_only_related_judges_pictures_and_matches_no_tag(english):
    answer = ask(english, "harbour")
    assert "boat" in answer["read_as"]["harbour"]
    assert [(shows(hit, "boat"), hit["matched"]) for hit in answer["hits"]] == [(True, [])] * 10


def test_a_tag_that_came_after_training_has_synonyms_too(english):
    kites = [item.id for item in BARE if UNNAMED in item.metadata["shows"]][:4]
    updating.tag(english, kites, ["aeroplane"], [])
    answer = ask(english, "aircraft", k=4)
    assert answer["read_as"] == {"aircraft": ["aeroplane"]}
    assert sorted(hit["id"] for hit in answer["hits"]) == sorted(kites)


@pytest.mark.slow
@pytest.mark.parametrize("word", ["Hund", "hund", "perro", "chien", "собака", "犬"])
def test_a_dog_is_found_in_other_languages(multilingual, word):
    answer = ask(multilingual, word)
    assert list(answer["read_as"].values()) == [["dog"]]
    assert ["dog" in hit["tags"] for hit in answer["hits"]] == [True] * 10


@pytest.mark.slow
def test_a_foreign_sentence_is_read_word_by_word(multilingual):
    answer = ask(multilingual, "ein Hund im Schnee", k=3)
    assert [hit["matched"] for hit in answer["hits"]] == [["dog", "snow"]] * 3
