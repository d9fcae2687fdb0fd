import unicodedata

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from ssmh.features import clean_tags, fold

AWKWARD = "#＃ \u00a0\u200b\u200d\ufe0f\u20e3\u0307\u0301\u0345\ud83diIıİßẞ´¨ςǰᾳ👩🔬a\t"
tags = st.text(st.characters(exclude_categories=()) | st.sampled_from(AWKWARD), max_size=8)


@pytest.mark.parametrize(
    "spellings",
    [
        ["Straße", "STRASSE", "strasse", "STRAẞE"],
        ["café", "cafe\u0301", "CAFÉ"],
        ["new york", " New\u00a0York ", "new \t york", "new\u3000york\n"],
        ["sky", "#sky", "# sky", "##Sky", "＃ｓｋｙ", "\ufeffsky", "s\u00adky\u200b", "\u200f#sky"],
        ["İstanbul", "istanbul", "ISTANBUL"],
        ["Diyarbakır", "DİYARBAKIR"],
        ["οδός", "ΟΔΌΣ"],
        ["❤", "❤\ufe0f", "❤\ufe0e"],
        ["#\ufe0f\u20e3", "#\u20e3", "##\ufe0f\u20e3"],
        ["🏳\ufe0f\u200d🌈", "🏳\u200d🌈"],
        ["カメラ", "ｶﾒﾗ"],
        ["rock’n’roll", "rock'n'roll"],
    ],
)
def test_spellings_of_one_tag_share_a_key(spellings):
    assert len({fold(spelling) for spelling in spellings}) == 1
    assert len(clean_tags(spellings)) == 1


def test_different_tags_stay_apart_and_keep_their_spelling():
    england, wales = (
        "🏴" + "".join(chr(0xE0000 + ord(c)) for c in f"gb{x}\x7f") for x in ("eng", "wls")
    )
    distinct = [
        *("NA", "null", "None", "007", "7", "C", "C#", "C++", "cafe", "café", "new york"),
        *("空", "東京", "か", "が", "🐅", "#️⃣", "*️⃣", "👩‍🔬", "👩🔬", "👍", "👍🏽", england, wales),
    ]
    assert clean_tags(distinct) == distinct


def test_cleaning_keeps_the_first_tidy_spelling_and_drops_empty_tags():
    messy = [" #New\u00a0 York", "", "#", "\u200b", "\ufe0f", "new york", "Cafe\u0301", "a\0b"]
    assert clean_tags(messy) == ["New York", "Café", "a b"]


@settings(max_examples=600)
@given(tags)
def test_folding_is_idempotent(tag):
    assert fold(fold(tag)) == fold(tag)


@settings(max_examples=600)
@given(tags)
def test_case_composition_spaces_and_a_hash_change_no_key(tag):
    variants = [tag.lower(), unicodedata.normalize("NFD", tag), f"\u00a0{tag} ", f"# {tag}"]
    if "\u0345" not in unicodedata.normalize("NFD", tag):  # Unicode's own exception.
        variants.append(tag.upper())
    assert {fold(variant) for variant in variants} == {fold(tag)}


@settings(max_examples=200)
@given(st.lists(tags, max_size=5))
def test_cleaning_is_idempotent_keeps_every_key_and_gives_storable_text(some):
    cleaned = clean_tags(some)
    assert clean_tags(cleaned) == cleaned
    assert sorted(map(fold, cleaned)) == sorted(set(map(fold, some)) - {""})
    assert [tag.encode().decode() for tag in cleaned] == cleaned
