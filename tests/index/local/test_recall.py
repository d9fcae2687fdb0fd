"""The default search finds what an exact one does, in crowded cells and among the newest items."""

from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from ssmh.index import Encoded, LocalIndex, Query, Request, Space, Word, parse_filter
from ssmh.index.local import vectors
from ssmh.index.local.shard import Shard
from ssmh.index.matching import Matching, Need, Threshold, Way
from ssmh.index.words import term
from ssmh.items import Item, Vector
from ssmh.progress import silent

SPACE = Space("m", 16, 48, ("image",), splits=(8,))
SIZES = (24_000, 5000, 500)  # Two segments and a tail, each with clusters of its own.
CODE = np.zeros(2, np.uint8)  # Every item has it, so codes are no help.
SCALES = np.float32([1] * 8 + [0.01] * 40)  # The parts' sizes differ, as a model's do.


def crowded(rng, count):
    """Half of the items lie in one cluster, and the others in 60."""
    centres = rng.normal(size=(61, 48)) * np.linspace(1.5, 0.3, 48)
    own = np.where(rng.random(count) < 0.5, 60, rng.integers(60, size=count))
    return np.float32(centres[own] + 0.5 * rng.normal(size=(count, 48))) * SCALES


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    rng, blocks = np.random.default_rng(0), []
    with (
        closing(LocalIndex(tmp_path_factory.mktemp("crowd"), ivf_threshold=1000)) as index,
        pytest.MonkeyPatch.context() as patch,
    ):
        patch.setattr(vectors, "CACHE_BYTES", 50_000)  # So that items vie for its places.
        index.switch(SPACE, None, silent)
        for count in SIZES:
            numbers = range(start := sum(map(len, blocks)), start + count)
            blocks.append(crowded(rng, count))
            inputs = {"image": Vector(np.ones(1, "f4"))}
            items = [Item(str(n), inputs, (), {"lot": n % 100, "n": n}) for n in numbers]
            codes = np.tile(CODE, (count, 1))
            index.upsert("m", items, Encoded(codes, blocks[-1], np.ones(count, bool)))
            index.maintain(settle=True)
        yield index, np.vstack(blocks)


def word(rng, weight=1.0):
    direction = np.float32(rng.normal(size=48) / SCALES / 40)
    return Word("w", weight, term("w"), term("w"), 0, direction, -0.1, 0.02)


def of_words(*words):
    needs = [Need(None, (Threshold(each.direction, 0.45),)) for each in words]
    wanted, denied = (
        tuple(need for need, each in zip(needs, words, strict=True) if each.weight * sign > 0)
        for sign in (1, -1)
    )
    matching = Matching((Way(wanted),), denied)
    return Request(CODE, np.zeros(48, "f4"), SPACE.parts, words=words, matching=matching)


def like(embedding, **options):
    request = Request(CODE, embedding, SPACE.parts, **options)
    return replace(request, matching=Matching.from_similarity(0.9))


KINDS = {
    "a word": lambda rng, _: of_words(word(rng)),
    "three words": lambda rng, _: of_words(word(rng), word(rng), word(rng)),
    "a denial": lambda rng, _: of_words(word(rng), word(rng, -1.0)),
    "a dot product": lambda rng, rows: like(rng.choice(rows), dots={0: 1.0, 1: 1.0}),
    "a cosine": lambda rng, rows: Request.plain(CODE, rng.choice(rows), SPACE.parts, cosine=True),
    "an old picture": lambda rng, rows: like(rng.choice(rows[:9000]), cosines={0: 0.2, 1: 0.8}),
    "a picture like none": lambda rng, _: like(word(rng).direction * SCALES**2, cosines={1: 1.0}),
    "a new picture": lambda rng, rows: like(rng.choice(rows[-3000:]), cosines={0: 0.2, 1: 0.8}),
}


@pytest.mark.parametrize("kept", [None, {"lot": {"lt": 20}}, {"n": {"gte": 20_000}}])
@pytest.mark.parametrize("kind", KINDS)
def test_recall_at_ten_and_at_a_hundred(world, kind, kept):
    (index, rows), rng = world, np.random.default_rng(1)
    requests = [KINDS[kind](rng, rows) for _ in range(5)]
    query = Query("image", 100, filter=parse_filter(kept, 10))
    found, best = (index.answer("m", requests, replace(query, exact=e)) for e in (False, True))
    for k in (10, 100):
        common = [
            {hit["id"] for hit in ours[:k]} & {hit["id"] for hit in exact[:k]}
            for ours, exact in zip(found, best, strict=True)
        ]
        assert sum(map(len, common)) >= 0.95 * k * len(requests)


def opposed(rng, rows, matches):
    """Like "sculpture -stone": the denied word goes with the wanted one, so few items match."""
    wanted = word(rng)
    denied = replace(word(rng, -1.0), direction=wanted.direction + 0.3 * word(rng).direction)
    shown, other = rows @ wanted.direction, rows @ denied.direction
    cut = np.quantile(shown, 0.8)
    needs = [Threshold(wanted.direction, cut)]
    needs.append(Threshold(denied.direction, np.sort(other[shown >= cut])[matches]))
    first, second = (Need(None, (each,)) for each in needs)
    return replace(of_words(wanted, denied), matching=Matching((Way((first,)),), (second,)))


@pytest.mark.parametrize("matches", [5, 80, 600, 2500])
def test_matches_are_found_and_counted_though_others_score_better(world, matches):
    (index, rows), rng = world, np.random.default_rng(matches)
    requests = [opposed(rng, rows, matches) for _ in range(4)]
    found, best = (index.answer("m", requests, Query("image", 100, exact=e)) for e in (False, True))
    for ours, exact in zip(found, best, strict=True):
        assert len({hit["id"] for hit in ours} & {hit["id"] for hit in exact}) >= 95
        leeway = 0.06 if matches <= 1000 else 0.4  # Very many items miss these cuts by a hair.
        assert ours.match_count == pytest.approx(exact.match_count, rel=leeway, abs=1)


@pytest.mark.parametrize("kept", [1010, 1024, 1300])
def test_no_match_is_lost_when_all_that_a_filter_keeps_match(world, kept):
    request = of_words(word(np.random.default_rng(0)))
    request = replace(request, matching=Matching.from_similarity(-1))
    query = Query("image", 2000, filter=parse_filter({"n": {"lt": kept}}, 10), only_matches=True)
    [page] = world[0].answer("m", [request], query)
    assert len(page) == page.match_count == kept


def test_a_search_scores_few_of_the_items(world, monkeypatch):
    def counting(shard, db, keys):
        read.extend(keys)
        return real(shard, db, keys)

    real, read = Shard.embeddings, []
    monkeypatch.setattr(Shard, "embeddings", counting)
    world[0].answer("m", [like(world[1][0], dots={0: 1.0})], Query("image"))
    assert 0 < len(read) < sum(SIZES) / 10


@pytest.mark.parametrize("kind", ["three words", "an old picture"])
def test_pages_join_up_across_shortlists(world, kind):
    index, request = world[0], KINDS[kind](np.random.default_rng(2), world[1])
    [whole] = index.answer("m", [request], Query("image", 900))
    pages = [index.answer("m", [request], Query("image", 90, at))[0] for at in range(0, 900, 90)]
    assert [hit for page in pages for hit in page] == whole
    assert len({hit["id"] for hit in whole}) == 900
