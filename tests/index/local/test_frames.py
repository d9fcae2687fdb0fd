"""Videos among many photos, against a brute-force search of every frame."""

from contextlib import closing

import numpy as np
import pytest

from ssmh.index import Query, Request
from ssmh.index.local import LocalIndex
from ssmh.index.matching import Matching, Need, Threshold, Way
from ssmh.index.scoring import Word
from ssmh.index.words import term
from ssmh.items import Item, Vector
from tests.index.toy import WIDTH, Toy, ids, item


class Filming(Toy):
    def encode(self, items):
        return super().encode([*items, *(still for each in items for still in each.stills())])


TOY = Filming("toy", 32)


@pytest.fixture(scope="module")
def world(tmp_path_factory):
    """A segment with an inverted file, and a tail. Each frame's second is its number."""
    chance, items = np.random.default_rng(0), []
    for number in range(2600):
        items.append(item(str(number), number, metadata={"odd": number % 2}))
        if number % 7 == 0:
            rows = chance.normal(size=(chance.integers(1, 40), WIDTH)).astype(np.float32)
            video = Vector.of_frames(range(len(rows)), list(map(Vector, rows)))
            items[-1] = Item(str(number), {"image": video}, metadata={"odd": number % 2})
    with closing(LocalIndex(tmp_path_factory.mktemp("frames"), ivf_threshold=1000)) as index:
        TOY.put(TOY.activate(index), items[:2500])
        index.maintain(settle=True)
        TOY.put(index, items[2500:])
        yield index, {each.id: TOY.encode(each.stills() or [each]).embeddings for each in items}


@pytest.mark.parametrize("only", [None, {"odd": 1}])
def test_a_video_is_one_hit_by_its_best_frame_on_any_page(world, only):
    index, embeddings = world
    probe = item("probe", 99_999)
    [query] = TOY.encode([probe]).embeddings
    scores = {name: rows @ query for name, rows in embeddings.items() if not only or int(name) % 2}
    pages = [TOY.search(index, probe, filter=only, k=40, offset=at) for at in range(0, 200, 40)]
    hits = [hit for page in pages for hit in page]
    best = sorted(scores, key=lambda name: -scores[name].max())[:200]
    assert len(set(ids(hits))) == 200 and len(set(best) - set(ids(hits))) <= 4
    for hit in hits:
        own = scores[hit["id"]]
        assert ("at" in hit) == (int(hit["id"]) % 7 == 0)
        assert own[int(hit.get("at", 0))] == pytest.approx(own.max(), abs=0.1)
        assert hit["score"] == pytest.approx(own.max(), abs=0.1)


def test_two_words_match_a_video_once_and_only_in_one_frame(world):
    index, embeddings = world
    directions = TOY.encode([item("a", 77_777), item("b", 88_888)]).embeddings
    directions /= 5 * np.linalg.norm(directions, axis=1, keepdims=True)
    words = [
        Word(n, 1, term(n), term(n), 0, d, 0, 0.01) for n, d in zip("ab", directions, strict=True)
    ]
    needs = tuple(Need(None, (Threshold(word.direction, 0.25),)) for word in words)
    nothing, matching = np.zeros(32, np.float32), Matching((Way(needs),))
    request = Request(
        np.zeros(4, np.uint8), nothing, TOY.space.parts, words=tuple(words), matching=matching
    )
    asked = Query("image", k=1000, only_matches=True, facets=("odd",))
    [page] = index.answer("toy", [request], asked)
    margins = {name: (rows @ directions.T).min(axis=1).max() for name, rows in embeddings.items()}
    sure, possible = ({n for n in margins if margins[n] >= cut} for cut in (0.255, 0.245))
    assert sum(int(name) % 7 == 0 for name in sure) > 20
    assert sure <= set(ids(page)) <= possible
    assert page.match_count == len(set(ids(page))) == len(page) == sum(page.facets["odd"].values())
