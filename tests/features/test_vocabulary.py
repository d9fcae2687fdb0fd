import random

import pytest
from hypothesis import given
from hypothesis import strategies as st
from rapidfuzz.distance import OSA

from ssmh.features import Vocabulary
from ssmh.items import Tags, Text


def learn(*items, min_count=1):
    inputs = [
        Text(each) if isinstance(each, str) else Tags(dict.fromkeys(each, 1)) for each in items
    ]
    return Vocabulary.learn(inputs, min_count)


KNOWN = learn(
    ["sun", "sky", "New York", "york", "sun sky", "the", "!", "Straße", "c", "C#", "tiger"],
    [
        "東京",
        "東京タワー",
        "空",
        "바다",
        "ทะเล",
        "🐅",
        "👩",
        "👩‍🔬",
        "007",
        "puppy",
        "sci-fi",
        "glass",
    ],
)


def test_the_usual_spelling_is_shown_and_all_spellings_are_counted():
    vocabulary = learn(
        ["PARIS", "sky"], ["Paris", "Sky"], ["Paris"], ["paris", "rare"], min_count=2
    )
    assert (vocabulary.spellings, vocabulary.counts) == (["Paris", "sky"], [4, 2])


@pytest.mark.parametrize(
    ("sentence", "found", "others"),
    [
        ("The sun, and the sky!", ["sun", "sky"], []),
        ("A sunny skyscraper", [], ["sunny", "skyscraper"]),
        ("NEW\u00a0YORK at night", ["New York"], ["night"]),
        ("new-york, then new. York", ["New York", "york"], ["then", "new"]),
        ("STRASSE #sun #Sun", ["Straße", "sun"], []),
        ("C# or sci fi", ["C#", "sci-fi"], []),
        ("the tiger's puppies", ["tiger", "puppy"], []),
        ("glasses", ["glass"], []),
        ("東京タワーと東京の空", ["東京タワー", "東京", "空"], []),
        ("空sky", ["空", "sky"], []),
        ("바다에서", ["바다"], ["에서"]),
        ("ไปทะเล", ["ทะเล"], ["ไป"]),
        ("👩‍🔬🐅\ufe0f🦄", ["👩‍🔬", "🐅"], ["🦄"]),
        ("agent 007, not 7", ["007"], ["agent", "not", "7"]),
        ("🇫🇷🇯🇵", [], ["🇫🇷", "🇯🇵"]),
        ("the", ["the"], []),
        ("the unicorn!", [], ["unicorn"]),
        ("", [], []),
    ],
)
def test_a_sentence_gives_its_known_tags_and_its_other_words(sentence, found, others):
    assert KNOWN.read(sentence) == (found, others)


@given(st.text(st.characters(exclude_categories=()), min_size=1, max_size=6))
def test_any_text_can_be_looked_up(text):
    answers = [*KNOWN.find(text), *KNOWN.near(text), *dict(KNOWN.complete(text, 3))]
    assert set(answers) <= set(KNOWN.spellings)


def test_captions_alone_give_a_vocabulary_of_their_words():
    vocabulary = learn("A dog in the snow.", "The dog, the dog and Anna!", "海のホテル")
    expected = {"Anna": 1, "dog": 2, "snow": 1, "ホテル": 1, "海": 1}
    assert dict(zip(vocabulary.spellings, vocabulary.counts, strict=True)) == expected


def test_a_caption_counts_towards_a_tag_of_several_words():
    vocabulary = learn(["New York"], "Snow in new york")
    assert (vocabulary.spellings, vocabulary.counts) == (["New York", "Snow"], [2, 1])


def test_completion_puts_the_most_used_first():
    vocabulary = Vocabulary(["Sun", "sky", "street", "Straße", "tree"], [2, 9, 1, 2, 50])
    assert vocabulary.complete("#S", 3) == [("sky", 9), ("Straße", 2), ("Sun", 2)]
    assert vocabulary.complete("STRASS", 3) == [("Straße", 2)]
    assert vocabulary.complete("", 1) == [("tree", 50)]
    assert vocabulary.complete("z", 3) == []


def test_near_spellings_put_the_nearest_then_the_most_used_first():
    vocabulary = Vocabulary(["Tiger", "tigers", "timer", "water", "café"], [1, 9, 5, 99, 1])
    assert vocabulary.near("tigre") == ["Tiger", "tigers", "timer"]
    assert vocabulary.near("tiner") == ["timer", "Tiger", "tigers"]
    assert vocabulary.near("CAFE") == ["café"]
    assert vocabulary.near("unicorn") == Vocabulary().near("unicorn") == []


def test_the_quick_search_for_near_spellings_misses_nothing():
    rng = random.Random(0)
    made = sorted({"".join(rng.choices("abcdeé空", k=rng.randint(3, 8))) for _ in range(1500)})
    vocabulary = Vocabulary(made, [1] * len(made))
    for _ in range(100):
        tag = "".join(rng.choices("abcdeé空", k=6))
        expected = {each for each in made if OSA.distance(tag, each) <= 2}
        assert set(vocabulary.near(tag, limit=len(made))) == expected
