"""The kinds of request that the service sends, in every back end, against plain NumPy."""

from dataclasses import replace

import numpy as np
import pytest

from ssmh.index import Query, Request, Word, parse_filter
from ssmh.index.clauses import Some
from ssmh.index.matching import Matching, Need, Threshold, Way
from ssmh.index.words import term
from tests.index.toy import OLD, ids, item

TAGS = {0: ["dog"], 1: ["dogs"], 2: ["dog", "beach"], 3: ["beach"], 4: ["winter"]}
STOCK = [
    item(
        str(n),
        n,
        tags=TAGS.get(n % 40, []) + ["winter"] * (n % 3 == 0),
        metadata={"n": n, "taken": f"{1000 + n * 7 % 900}-01-01"},
    )
    for n in range(900)
]
CODES, EMBEDDINGS, _ = OLD.encode(STOCK)
SHOWN = {"dog": EMBEDDINGS[11] / 40, "beach": EMBEDDINGS[12] / 40}


def carrying(*tags):
    return np.array(
        [bool("text" in e.inputs and e.inputs["text"].weights.keys() & tags) for e in STOCK]
    )


def cut_in_a_gap(values, about):
    """A cut that about so many values pass, and none so narrowly that rounding could matter."""
    near = np.sort(values)[::-1][about - 15 : about + 15]
    widest = np.argmax(near[:-1] - near[1:])
    return float(near[widest : widest + 2].mean())


CUTS = {word: cut_in_a_gap(EMBEDDINGS @ direction, 60) for word, direction in SHOWN.items()}
SHOWS = {word: EMBEDDINGS @ SHOWN[word] >= cut for word, cut in CUTS.items()}
CARRIES = {"dog": carrying("dog", "dogs"), "beach": carrying("beach")}
HAS = {word: SHOWS[word] | CARRIES[word] for word in SHOWN}


def asking(text):
    """The request for words such as "dog -beach". A plural carries the word loosely."""
    words, needs = [], {1.0: [], -1.0: []}
    for given in text.split():
        key, weight = given.lstrip("-"), -1.0 if given[0] == "-" else 1.0
        loose, carriers = Some((term(key), term(f"{key}s"))), int(CARRIES[key].sum())
        words.append(Word(key, weight, term(key), loose, carriers, SHOWN[key], 0.1, 0.02))
        needs[weight].append(Need(loose, (Threshold(SHOWN[key], CUTS[key]),)))
    matching = Matching((Way(tuple(needs[1.0])),), tuple(needs[-1.0]))
    nothing = np.zeros(OLD.space.width, "f4")
    return Request(CODES[0], nothing, OLD.space.parts, words=tuple(words), matching=matching)


def numbers(hits):
    return list(map(int, ids(hits)))


def marked(mask):
    return np.flatnonzero(mask).tolist()


@pytest.fixture(scope="module")
def answer(new_store):
    index = OLD.activate(new_store()())
    OLD.put(index, STOCK[:800])
    index.maintain(settle=True)
    OLD.put(index, STOCK[800:])
    return lambda request, k, **options: index.answer(
        OLD.name, [request], Query("image", k, **options)
    )[0]


def test_a_word_gives_its_carriers_then_its_plural_then_the_pictures_that_show_it(answer):
    hits, along = answer(asking("dog"), 200), EMBEDDINGS @ SHOWN["dog"]
    start = 0
    for group in carrying("dog"), carrying("dogs"), SHOWS["dog"] & ~CARRIES["dog"]:
        own = numbers(hits[start : (start := start + int(group.sum()))])
        assert sorted(own) == marked(group)
        assert along[own] == pytest.approx(np.sort(along[own])[::-1], abs=0.005)
    assert hits.match_count == start
    assert [hit["match"] for hit in hits] == [True] * start + [False] * (200 - start)
    assert [hit["matched"] for hit in hits] == [
        ["dog"] * int(CARRIES["dog"][n]) for n in numbers(hits)
    ]


@pytest.mark.parametrize("below", [900, 450, 30])
@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("beach", HAS["beach"]),
        ("dog beach", HAS["dog"] & HAS["beach"]),
        # What people wrote outweighs what a picture seems to show.
        ("dog -beach", HAS["dog"] & ~HAS["beach"] | CARRIES["dog"] & ~CARRIES["beach"]),
    ],
    ids=lambda given: given if isinstance(given, str) else "",
)
def test_the_matches_carry_or_show_each_wanted_word_and_no_denied_one(
    answer, text, expected, below
):
    kept = parse_filter({"n": {"lt": below}}, 10)
    hits = answer(asking(text), 900, filter=kept, only_matches=True)
    assert sorted(numbers(hits)) == marked(expected[:below])
    assert answer(asking(text), 1, filter=kept).match_count == len(hits)


def test_the_carriers_of_a_word_can_be_taken_alone_or_left_out(answer):
    assert sorted(numbers(answer(asking("dog"), 900, carried="only"))) == marked(CARRIES["dog"])
    assert sorted(numbers(answer(asking("dog"), 900, carried="skip"))) == marked(~CARRIES["dog"])


def test_only_items_within_a_clause_match_by_what_they_show(answer):
    hits = answer(replace(asking("dog"), within=term("winter")), 900, carried="skip")
    expected = marked(SHOWS["dog"] & ~CARRIES["dog"] & carrying("winter"))
    assert sorted(numbers(hits[: hits.match_count])) == expected != []
    assert sorted(numbers(hits)) == marked(~CARRIES["dog"])


@pytest.mark.parametrize("order", ["newest", "oldest"])
def test_the_matches_of_a_word_can_be_ordered_by_date(answer, order):
    expected = sorted(marked(HAS["dog"]), key=lambda n: n * 7 % 900, reverse=order == "newest")
    assert numbers(answer(asking("dog"), 30, offset=5, order=order)) == expected[5:35]


@pytest.mark.parametrize("by", ["embeddings", "features"])
def test_an_example_finds_the_items_with_the_largest_cosines(answer, by):
    features = np.array([each.inputs["image"].values for each in STOCK])
    rows = features if by == "features" else EMBEDDINGS
    cosines = rows @ rows[5] / np.linalg.norm(rows, axis=1) / np.linalg.norm(rows[5])
    least = cut_in_a_gap(cosines, 25)
    request = Request(CODES[5], EMBEDDINGS[5], OLD.space.parts, cosines={0: 1.0})
    request = replace(request, matching=Matching.from_similarity(least))
    hits = answer(replace(request, features=rows[5]) if by == "features" else request, 10)
    assert cosines[numbers(hits)] == pytest.approx(np.sort(cosines)[::-1][:10], abs=0.005)
    assert [hit["score"] for hit in hits] == pytest.approx(cosines[numbers(hits)], abs=0.005)
    assert hits.match_count == (cosines >= least).sum()
