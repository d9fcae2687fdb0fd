"""What an item carries, and what a query asks for."""

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ssmh.features.words.carried import carried_words, word_key
from ssmh.features.words.query import keys_to_look_up, read_query
from ssmh.features.words.spelling import inflections
from ssmh.items import Item, Tags, Text, Words

KNOWN = "sky,city,water,boat,people,dog,New York,no parking,-5c,5c,t-shirt,red,kite,the,東京,ホテル"


def read(given):
    """As a store would answer: it is asked only about the keys that were listed."""
    known = set(map(word_key, KNOWN.split(","))) & keys_to_look_up(given)
    return read_query(given, known)


def signed(given):
    words = read(given)
    return [f"{'+' if w.weight > 0 else '-'}{w.key if w.forms else f'?{w.text}'}" for w in words]


@pytest.mark.parametrize(
    "sentence",
    [
        *("sky -city", "sky without city", "sky, no city", "Sky, NOT the city!", "sky,-city"),
        *(
            "sky but not city",
            "sky \u2212city",
            'sky -"city"',
            "sky with no city",
            "sky city -city",
        ),
    ],
)
def test_every_way_to_say_no_means_the_same(sentence):
    assert signed(Text(sentence)) == ["+sky", "-city"]


@pytest.mark.parametrize(
    ("sentence", "expected"),
    [
        ("-city", ["-city"]),
        ("sky - city", ["+sky", "+city"]),
        ("sky-city", ["+sky", "+city"]),
        ("a red t-shirt", ["+red", "+t shirt"]),
        ("water without boats or people", ["+water", "-boats", "-people"]),
        ("water or boat", ["+water", "+boat"]),
        ("without any people, a boat", ["-people", "+boat"]),
        ("no, the sky", ["+sky"]),
        ("no parking in the city", ["+no parking", "+city"]),
        ("sky -new york", ["+sky", "-new york"]),
        ("water at -5c", ["+water", "+-5c"]),
        ("sky -zebra", ["+sky", "-?zebra"]),
        ("sky no", ["+sky", "+?no"]),
        ("the", ["+the"]),
        ("東京のホテルとレストラン", ["+東 京", "+ホ テ ル", "+?レストラン"]),
        ("", []),
    ],
)
def test_a_sentence_gives_its_wanted_and_unwanted_words(sentence, expected):
    assert signed(Text(sentence)) == expected


@pytest.mark.parametrize(
    ("tag", "expected"),
    [
        *(("-city", "-city"), ("no city", "-city"), ("without boats", "-boats")),
        *(("-5c", "+-5c"), ("No Parking", "+no parking"), ("new-york", "+new york")),
        *(("-", "+?-"), ("no", "+?no"), ("the", "+the")),
    ],
)
def test_a_tag_may_deny_unless_it_really_is_spelled_so(tag, expected):
    assert signed(Tags({tag: 1.0})) == [expected]


def test_a_phrase_is_also_carried_as_its_words_in_any_number():
    [word] = read(Tags({"red kites": 1.0}))
    assert word.forms == (("red", "kite"),)


@pytest.mark.parametrize(
    ("one", "many"),
    [
        *(("dog", "dogs"), ("puppy", "puppies"), ("beach", "beaches"), ("bus", "buses")),
        *(("leaf", "leaves"), ("knife", "knives"), ("child", "children"), ("red fox", "red foxes")),
    ],
)
def test_a_plural_finds_its_singular_and_the_reverse(one, many):
    assert one in inflections(many) and many in inflections(one)


@pytest.mark.parametrize(("word", "other"), [("glass", "glas"), ("as", "a"), ("1990s", "1990")])
def test_not_every_s_is_a_plural(word, other):
    assert other not in inflections(word) and word not in inflections(other)


def test_an_item_carries_its_tags_labels_captions_and_file_name():
    text = Words({"Kite": 1.0, "unwanted": -1.0}, ("A red kite.", "The sky is red-hot."))
    words = carried_words(Item("trips/IMG_0003 Oslo.JPG", {"text": text}, ("Open air",)))
    assert {key: (word.is_tag, word.share) for key, word in words.items()} == {
        "kite": (True, 1),
        "red": (False, 1),
        **dict.fromkeys(["sky", "hot"], (False, 0.5)),
        **dict.fromkeys(["open air", "img", "0003", "oslo"], (False, 0)),
    }
    assert carried_words(Item("beach-4", {})) == {}


@given(
    st.text(st.sampled_from("ab -,#.é東の🐅\u0301\u200d\ud800\0") | st.characters(), max_size=12)
)
def test_whatever_an_item_carries_can_be_asked_for(text):
    tagged = carried_words(Item("", {"text": Tags({text: 1.0})}))
    asked = Tags({text: 1.0})
    found = read_query(asked, tagged.keys() & keys_to_look_up(asked))
    assert [word.key for word in found if word.forms] == list(tagged)
    captioned = carried_words(Item("", {"text": Text(text)}))
    found = read_query(Text(text), captioned.keys() & keys_to_look_up(Text(text)))
    assert {word.key for word in found if word.forms} == captioned.keys()


def test_only_the_start_of_a_very_long_text_is_read():
    text = "".join(map(chr, range(0x4E00, 0x4E00 + 10_000)))
    assert keys_to_look_up(Text(text)) == keys_to_look_up(Text(text[:500]))
    asked = read_query(Text(text), {text[499], text[500]})
    assert [word.text for word in asked if word.forms] == [text[499]]
