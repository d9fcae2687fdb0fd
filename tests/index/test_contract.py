"""What every back end promises, against brute force: local flat and IVF, Milvus Lite, a server."""

import operator
import random
from concurrent.futures import ThreadPoolExecutor, wait
from threading import Event

import numpy as np
import pytest

from ssmh.index import Census, Counts, ModelChanged, Query, Rewritten, parse_filter
from ssmh.index.milvus import counting
from ssmh.items import Form, Item, Original, Tags, Text, Vector
from ssmh.progress import silent
from tests.index.toy import NEW, OLD, WIDTH, content, ids, item, ranked

PROBE = item("probe", 10**6)
JPEG = b"\xff\xd8" + bytes(range(256))
HOSTILE = [
    '" or seq > 0 or key == "',
    "' OR 1=1; DROP TABLE items; --",
    'a"]["b',
    "back\\slash\\",
    "100%_",
    "{braces} $meta",
    "東京/ü 🙂",
    " ",
]
CROWD = [
    item(
        f"item-{n}",
        n,
        tags=["Sky", f"tag{n % 5}"] if n % 2 else [],
        labels=["cat"] if n % 4 == 0 else [],
        metadata={"n": n, "rare": n % 100 == 7},
    )
    for n in range(1200)
]


@pytest.fixture
def reopen(new_store, request):
    return new_store(request.addfinalizer)


@pytest.fixture
def index(reopen):
    return OLD.activate(reopen())


def filled(index, items):
    OLD.put(OLD.activate(index), items)
    index.maintain(settle=True)
    return index


@pytest.fixture(scope="module")
def crowd(new_store):
    """More items than one tier holds. Tests only read it."""
    return filled(new_store()(), CROWD)


@pytest.fixture(scope="module")
def twins(new_store):
    """700 identical items, written in another order than that of their ids."""
    return filled(new_store()(), [item(f"twin-{n * 3 % 700}") for n in range(700)])


def test_a_new_store_has_no_model_and_no_items(reopen):
    index = reopen()
    assert (index.model(), index.counts(), index.get("a")) == (None, Counts(), None)
    assert index.page(None, 5) == index.sample(5, labelled=False) == list(index.scan()) == []
    assert not index.delete("a")
    with pytest.raises(ModelChanged):
        OLD.put(index, [PROBE])
    assert OLD.activate(index).model() == "old"
    assert OLD.search(index, PROBE) == []


def test_an_item_comes_back_as_it_went_in(index):
    tagged = item("a", tags=["Sky", "sea"], labels=["x", "y"], metadata={"in": {"b": [1, None]}})
    captioned = Item("b", {"text": Text('A "red"\nbus\x00')})
    OLD.put(index, [tagged, captioned])
    for given, code in zip([tagged, captioned], OLD.encode([tagged, captioned]).codes, strict=True):
        stored = index.get(given.id)
        assert content(stored.item) == content(given)
        assert (stored.model, stored.code, stored.has_thumbnail) == ("old", code.tobytes(), False)
    [hit] = OLD.search(index, tagged, rescore=False)
    assert hit == {
        "id": "a",
        "distance": 0,
        "score": 1.0,
        "match": True,
        "matched": [],
        "tags": ["Sky", "sea"],
        "labels": ["x", "y"],
        "metadata": {"in": {"b": [1, None]}},
        "caption": None,
        "has_thumbnail": False,
    }


@pytest.mark.slow
def test_an_item_at_the_default_limits_is_kept_whole_and_found_by_any_facet(index):
    tags = [f"{n}{'東' * 250}" for n in range(1000)]
    metadata = {"list": list(range(5000)), "text": "ü" * 2000}
    large = item("🙂" * 512, tags=tags, metadata=metadata, thumbnail=JPEG * 100)
    large.inputs["image"].values = np.arange(20_000, dtype=np.float32)
    OLD.put(index, [large, item("small", metadata={"list": 5000})])
    assert content(index.get(large.id).item) == content(large)
    assert index.thumbnail(large.id) == JPEG * 100
    for given in [{"tags": tags[-1]}, {"list": 4999}, {"list": {"gt": 7, "lt": 9}}]:
        assert ids(OLD.search(index, PROBE, filter=given)) == [large.id]
    assert ids(OLD.search(index, PROBE, filter={"list": 5000})) == ["small"]


def test_an_upsert_replaces_the_whole_item(index):
    OLD.put(index, [item("a", 1, tags=["sky"], labels=["cat"], metadata={"v": 1}, thumbnail=JPEG)])
    OLD.put(index, [later := item("a", 2, metadata={"v": 2})])
    assert content(index.get("a").item) == content(later)
    assert index.thumbnail("a") is None
    assert ranked(OLD.search(index, later)) == [("a", 0)]
    assert OLD.search(index, later, "text") == OLD.search(index, later, filter={"v": 1}) == []
    assert index.counts() == Counts(1, 0, {Form("image", "features", WIDTH, "toy"): 1}, {})


def test_a_deleted_item_is_gone_from_every_read(index, reopen):
    OLD.put(index, [item("a", labels=["cat"], thumbnail=JPEG), item("b")])
    assert [index.delete("a"), index.delete("a")] == [True, False]
    for each in (index, reopen()):
        assert (each.get("a"), each.thumbnail("a"), each.counts().labels) == (None, None, {})
        assert ids(each.page(None, 9)) == ids(each.scan()) == ids(OLD.search(each, PROBE)) == ["b"]


def test_an_update_changes_labels_code_and_facets_and_keeps_the_thumbnail(index):
    def change(stored, model):
        assert model == "old"
        stored.labels, stored.metadata = ("dog", "pet"), {"v": 2}
        return OLD.encode([stored])

    OLD.put(index, [item("a", labels=["cat"], metadata={"v": 1}, thumbnail=JPEG)])
    before = index.get("a").code
    assert [index.update("a", change), index.update("absent", change)] == [True, False]
    stored = index.get("a")
    assert before != stored.code == OLD.encode([item("a", labels="ab")]).codes.tobytes()
    assert stored.has_thumbnail
    assert index.thumbnail("a") == JPEG
    assert index.counts().labels == {"dog": 1, "pet": 1}
    assert ids(OLD.search(index, PROBE, filter={"labels": "dog", "v": 2})) == ["a"]
    assert OLD.search(index, PROBE, filter={"labels": "cat"}) == []


def test_updates_from_two_instances_never_overwrite_each_other(index, reopen):
    def add_one(stored, model):
        stored.metadata["count"] += 1
        return OLD.encode([stored])

    OLD.put(index, [item("a", metadata={"count": 0})])
    with ThreadPoolExecutor(4) as pool:
        assert all(pool.map(lambda each: each.update("a", add_one), [index, reopen()] * 6))
    assert index.get("a").item.metadata == {"count": 12}


def test_an_upsert_during_an_update_is_not_overwritten_by_it(index, reopen):
    def label(stored, model):
        upserts.append(pool.submit(OLD.put, other, [item("a", 2)]))
        wait(upserts, timeout=0.5)  # An upsert that took no notice would be done by then.
        stored.labels = ("cat",)
        return OLD.encode([stored])

    OLD.put(index, [item("a", 1)])
    other, upserts = reopen(), []
    with ThreadPoolExecutor(1) as pool:
        index.update("a", label)
    upserts[0].result()
    assert content(index.get("a").item) == content(item("a", 2))


def test_words_are_counted_as_tags_in_captions_and_at_all_after_every_write(
    index, reopen, monkeypatch
):
    def counts(found):
        return [(word.spelling, word.items, word.written, word.tagged) for word in found]

    monkeypatch.setattr(counting, "SAMPLED_ITEMS", 100)  # Milvus must count more than its sample.
    many = [
        item(f"m{n}", tags=["all", f"t{max(n % 20 - 4, 0)}"], labels=[f"l{n % 10}"])
        for n in range(120)
    ]
    noted = Item("b", {"text": Text("Blue sky")})
    OLD.put(index, [item("a", tags=["Sky"]), noted, item("sky.jpg"), *many])
    other = reopen()
    assert counts(other.words(["sky", "absent"]).values()) == [("Sky", 3, 2, 1)]
    assert counts(other.complete("", 2)) == [("all", 120, 120, 120), ("t0", 30, 30, 30)]
    assert other.counts().labels == {f"l{n}": 12 for n in range(10)}
    OLD.put(index, [item("a", tags=["sea"])])
    assert [word.key for word in other.recent_tags(50) if word.key[0] == "s"] == ["sea"]
    index.delete("b")
    assert [(word.items, word.written) for word in other.words(["sky", "blue"]).values()] == [
        (1, 0)
    ]
    assert counts(other.complete("s", 5)) == [("sea", 1, 1, 1)]


def test_an_item_is_found_exactly_once_while_it_is_being_rewritten(index, reopen):
    OLD.put(index, [item("a"), item("b")])
    other = reopen()
    with ThreadPoolExecutor(1) as pool:
        writing = pool.submit(lambda: [OLD.put(other, [item("a", n)]) for n in range(15)])
        while not writing.done():
            assert sorted(ids(OLD.search(index, PROBE))) == ids(index.page(None, 9)) == ["a", "b"]
            assert index.get("a")
        writing.result()


def test_hostile_ids_stay_data_and_pages_come_in_id_order(index):
    names = [*HOSTILE, "a", "a-", "a-1", "a b", "ab", "A", "\uffff"]
    OLD.put(index, [item(name) for name in names])
    listed = []
    while page := ids(index.page(listed[-1] if listed else None, 4)):
        listed += page
    assert listed == sorted(names)
    assert ids(index.page("a+", 1)) == ["a-"]
    assert [index.delete(name) for name in HOSTILE[:2]] == [True, True]
    assert ids(index.scan()) == names[2:]


def test_a_scan_beside_writes_gives_each_item_once_oldest_write_first(index, reopen):
    items = CROWD[:1010]
    OLD.put(index, items)
    OLD.put(index, [first := item("item-0", thumbnail=JPEG)])
    scan = index.scan(thumbnails=True)
    seen = [next(scan)]
    other = reopen()
    other.delete("item-1005")
    OLD.put(other, [item("item-0", 5), item("late")])
    other.maintain(settle=True)
    assert ids(other.scan())[-4:] == ["item-1008", "item-1009", "item-0", "late"]
    assert other.get("item-1005") is None
    seen += scan
    untouched = [each for each in items[1:] if each.id != "item-1005"]
    assert [content(each) for each in seen if each.id not in ("item-0", "item-1005", "late")] == [
        *map(content, untouched)
    ]
    assert ids(seen).count("item-0") == 1
    if not index.remote:  # Then it is of one moment.
        assert list(map(content, seen)) == list(map(content, [*items[1:], first]))
        assert seen[-1].inputs["image"].thumbnail == JPEG


def test_a_withdrawn_item_is_kept_but_only_found_by_the_calls_that_say_so(index, reopen):
    kept, gone = item("kept", 1), item("gone", 2, tags=["sky"], labels=["cat"], thumbnail=JPEG)
    for each in (kept, gone):
        each.original = Original(f"/photos/{each.id}", "ab", 7, "/photos", "stamp")
    OLD.put(index, [kept, gone, item("other", 3)])

    def hide(stored, model):
        assert (list(stored), model) == (["gone"], OLD.name)
        stored["gone"].original = gone.original._replace(state="missing")
        return Rewritten([kept], OLD.encode([kept]), [stored["gone"]], ["other"])

    index.rewrite(["gone", "absent"], hide)
    index = NEW.activate(reopen())
    assert ids(index.scan()) == ids(index.page(None, 9)) == ids(NEW.search(index, gone)) == ["kept"]
    assert (index.get("gone"), index.thumbnail("gone"), index.counts().items) == (None, None, 1)
    assert not index.words(["sky"])
    assert sorted(ids(index.scan(withdrawn=True))) == ["gone", "kept"]
    assert sorted(index.filed("/photos")) == [
        ("gone", "stamp", "ab", 7, "missing"),
        ("kept", "stamp", "ab", 7, "present"),
    ]
    assert not list(index.filed("/photo"))
    found = index.find(["gone"])["gone"]
    assert (content(found), found.inputs["image"].thumbnail) == (content(gone), JPEG)
    NEW.put(index, [gone])
    assert sorted(ids(index.scan(withdrawn=True))) == sorted(ids(index.scan())) == ["gone", "kept"]


@pytest.mark.parametrize(
    ("asked", "numbers"),
    [
        (None, range(20)),
        ({"odd": True}, range(1, 20, 2)),
        ({"taken": {"gte": "2002"}}, [n for n in range(20) if n % 5 in (1, 2)]),
    ],
)
def test_pages_come_newest_first_or_by_id_under_a_filter(index, asked, numbers):
    times = ["2001-01-01T00:00:00", "2003-05-05T10:00:00", "2002", None, 2004]
    stock = [
        item(f"item-{n}", n, metadata={"odd": n % 2 == 1, "taken": times[n % 5]}) for n in range(20)
    ]
    OLD.put(index, stock)
    conditions = parse_filter(asked, 10)
    wanted = sorted(f"item-{n}" for n in numbers)
    assert ids(index.page(wanted[1], 4, conditions)) == wanted[2:6]
    taken = {
        f"item-{n}": times[n % 5] if n % 5 < 3 else "" for n in numbers
    }  # Only text is a time.
    found = []
    while page := index.newest((taken[found[-1]], found[-1]) if found else None, 3, conditions):
        found += ids(page)
        assert len(found) <= len(wanted)
    assert found == sorted(wanted, key=taken.get, reverse=True)


def test_items_forms_and_labels_are_counted(crowd):
    forms = {Form("image", "features", WIDTH, "toy"): 1200, Form("text", "tags"): 600}
    assert crowd.counts() == Counts(1200, 300, forms, {"cat": 300})


def test_the_counts_keep_their_former_names(crowd):
    assert isinstance(crowd.census(), Census) and crowd.census().items == 1200


def test_a_page_may_be_long(crowd):
    assert ids(crowd.page(None, 1100)) == sorted(ids(CROWD))[:1100]


def test_a_sample_is_spread_out_and_repeatable(crowd):
    sample = crowd.sample(200, labelled=False)
    numbers = [stored.item.metadata["n"] for stored in sample]
    assert 150 <= len(set(numbers)) == len(numbers) <= 200
    assert all(n % 4 for n in numbers)
    assert np.histogram(numbers, 4, (0, 1200))[0].min() >= 20
    assert ids(crowd.sample(200, labelled=False)) == ids(sample)
    assert sorted(ids(crowd.sample(300, labelled=True))) == sorted(ids(CROWD[::4]))


@pytest.mark.parametrize("k", [1, 37, 5000])
@pytest.mark.parametrize(("target", "members"), [("image", CROWD), ("text", CROWD[1::2])])
def test_an_exact_search_equals_brute_force(crowd, target, members, k):
    hits = OLD.search(crowd, PROBE, target, k=k, rescore=False, exact=True)
    assert ranked(hits) == OLD.by_distance(members, PROBE)[:k]


def test_rescoring_finds_the_best_dot_products(crowd):
    scores = OLD.scores(CROWD, PROBE)
    hits = OLD.search(crowd, PROBE, k=10)
    found = [hit["score"] for hit in hits]
    assert found == sorted(found, reverse=True)
    assert found == pytest.approx([scores[name] for name in ids(hits)], abs=0.05)
    assert set(sorted(scores, key=scores.get)[-3:]) <= set(ids(hits))


@pytest.mark.parametrize("rescore", [True, False])
def test_700_identical_items_paged_by_70_come_once_each_in_the_order_of_writing(twins, rescore):
    pages = [OLD.search(twins, PROBE, k=70, offset=at, rescore=rescore) for at in range(0, 770, 70)]
    assert [name for page in pages for name in ids(page)] == [
        f"twin-{n * 3 % 700}" for n in range(700)
    ]


@pytest.mark.parametrize("rescore", [True, False])
def test_pages_across_tiers_make_one_ranking(crowd, rescore):
    whole = OLD.search(crowd, PROBE, k=10_000, rescore=rescore)
    offsets = range(0, 1300, 260)
    pages = [OLD.search(crowd, PROBE, k=260, offset=at, rescore=rescore) for at in offsets]
    assert [hit for page in pages for hit in page] == whole
    assert sorted(ids(whole)) == sorted(ids(CROWD))


@pytest.mark.parametrize("rescore", [True, False])
@pytest.mark.parametrize("limit", [0, 8, 26])
def test_max_distance_keeps_exactly_the_items_within_it(crowd, limit, rescore):
    hits = OLD.search(crowd, CROWD[3], k=2000, max_distance=limit, rescore=rescore, exact=True)
    within = [pair for pair in OLD.by_distance(CROWD, CROWD[3]) if pair[1] <= limit]
    assert sorted(ranked(hits)) == sorted(within)


def test_an_excluded_item_leaves_the_page_full(crowd):
    hits = OLD.search(crowd, CROWD[5], k=5, rescore=False, exact=True, exclude="item-5")
    assert ranked(hits) == OLD.by_distance(CROWD[:5] + CROWD[6:], CROWD[5])[:5]
    assert OLD.search(crowd, PROBE, exclude=HOSTILE[0]) == OLD.search(crowd, PROBE)


def test_a_batch_answers_as_its_queries_do_alone(crowd):
    codes, embeddings, _ = OLD.encode(CROWD[:3])
    pages = crowd.search("old", codes, embeddings, Query("image", k=7))
    assert pages == [OLD.search(crowd, probe, k=7) for probe in CROWD[:3]]


@pytest.mark.parametrize(
    ("given", "members"),
    [
        ({"rare": True}, CROWD[7::100]),
        ({"n": {"gte": 600}, "labels": "cat"}, CROWD[600::4]),
        ({"tags": ["TAG3", "absent"]}, CROWD[3::10]),
        ({"n": list(range(0, 2000, 2))}, CROWD[::2]),
    ],
)
def test_a_filter_applies_before_the_cut_so_a_rare_value_fills_the_page(crowd, given, members):
    hits = OLD.search(crowd, PROBE, filter=given, rescore=False, exact=True)
    assert ranked(hits) == OLD.by_distance(members, PROBE)[:10]
    found = ids(OLD.search(crowd, PROBE, filter=given))
    assert len(set(found) & set(ids(members))) == 10


VALUES = {
    "true": True,
    "false": False,
    "null": None,
    "one": 1,
    "one point nought": 1.0,
    "text one": "1",
    "text true": "true",
    "empty": "",
    "minus": -2.5,
    "odd": 2**53 + 1,
    "even": 2**53,
    "around": [0, 10],
    "through": [0, 5, 10],
    "mixed": [7, "2020-06-01", False],
    "date": "2021-01-01",
    "nested": {"deep": [{"er": 3}]},
}


@pytest.fixture(scope="module")
def zoo(new_store):
    items = [item(name, metadata={"v": value}) for name, value in VALUES.items()]
    items += [item(text, labels=[f"l{text}l"], metadata={text: text}) for text in HOSTILE]
    return filled(new_store()(), items)


@pytest.mark.parametrize(
    ("given", "expected"),
    [
        ({"v": True}, ["true"]),
        ({"v": False}, ["false", "mixed"]),
        ({"v": None}, ["null"]),
        ({"v": 1}, ["one", "one point nought"]),
        ({"v": -0.0}, ["around", "through"]),
        ({"v": ["1", "true", ""]}, ["text one", "text true", "empty"]),
        ({"v": []}, []),
        ({"v": 2**53 + 1}, ["odd"]),
        ({"v": {"gt": float(2**53)}}, ["odd"]),
        ({"v": {"lt": 0}}, ["minus"]),
        ({"v": {"gte": 1, "lte": 1}}, ["one", "one point nought"]),
        ({"v": {"gt": 1, "lt": 10}}, ["through", "mixed"]),
        ({"v": {"gt": 6, "lt": 4}}, []),
        ({"v": {"gte": "2020", "lt": "2021"}}, ["mixed"]),
        ({"v": {"lte": "1"}}, ["text one", "empty"]),
        ({"v.deep.er": {"gte": 3}}, ["nested"]),
        ({"v.deep": 3}, []),
        ({"absent": {"lt": 5}}, []),
    ],
)
def test_a_filter_matches_values_of_its_own_type(zoo, given, expected):
    assert ids(OLD.search(zoo, PROBE, k=50, filter=given)) == expected


@pytest.mark.parametrize("text", HOSTILE)
def test_hostile_keys_and_values_stay_data(zoo, text):
    for given in [{text: text}, {text: {"gte": text}}, {"labels": f"l{text}l"}]:
        assert ids(OLD.search(zoo, PROBE, filter=given)) == [text]
    assert OLD.search(zoo, PROBE, filter={"v": text}) == []


@pytest.mark.parametrize(
    "pool",
    [
        [-1e300, -(2**62) - 1, -(2**62), -1.5, 0, 1e-300, 1, 2**62, 2**62 + 1, 1e300],
        ["", "\x00", "a", "a\x00", "é", *("m" * 63 + end for end in ("", "a", "aa", "ab", "b"))],
    ],
    ids=["numbers", "strings"],
)
def test_random_ranges_over_lists_agree_with_python(index, pool):
    tests = {"gt": operator.gt, "gte": operator.ge, "lt": operator.lt, "lte": operator.le}
    chance = random.Random(0)
    lists = {str(n): chance.sample(pool, n % 4) for n in range(60)}
    OLD.put(index, [item(name, metadata={"v": values}) for name, values in lists.items()])
    for _ in range(50):
        bounds = {
            name: chance.choice(pool) for name in chance.sample([*tests], chance.randint(1, 2))
        }
        expected = [
            name
            for name, values in lists.items()
            if any(all(tests[test](v, bound) for test, bound in bounds.items()) for v in values)
        ]
        hits = OLD.search(index, PROBE, k=99, filter={"v": bounds}, rescore=False)
        assert ids(hits) == expected, bounds


def test_an_item_is_ranked_only_in_its_own_modalities_and_only_if_usable(index):
    blank = Item("blank", {"image": Vector(np.zeros(WIDTH, np.float32))})
    OLD.put(index, [blank, item("picture"), Item("words", {"text": Tags({"sky": 1.0})})])
    assert ids(OLD.search(index, PROBE, "image")) == ["picture"]
    assert ids(OLD.search(index, PROBE, "text")) == ["words"]
    assert ids(index.scan()) == ["blank", "picture", "words"]


def test_codes_of_another_model_are_refused(index):
    with pytest.raises(ModelChanged):
        NEW.put(index, [PROBE])
    with pytest.raises(ModelChanged):
        NEW.search(index, PROBE)
    assert index.counts().items == 0


def assert_holds(index, model, items):
    """`items` are in the order of their writing."""
    assert (index.model(), index.counts().items) == (model.name, len(items))
    assert list(map(content, index.scan())) == list(map(content, items))
    hits = model.search(index, PROBE, k=5000, rescore=False, exact=True)
    assert ranked(hits) == model.by_distance(items, PROBE)


def test_two_instances_see_each_others_random_writes_at_once(index, reopen):
    chance, both, truth = random.Random(1), [index, reopen()], {}
    for step in range(25):
        name = f"item-{chance.randrange(8)}"
        chance.shuffle(both)
        existed = truth.pop(name, None) is not None
        if step % 3 == 2:
            assert both[0].delete(name) == existed
        else:
            truth[name] = item(name, chance.randrange(3))
            OLD.put(both[0], [truth[name]])
        hits = OLD.search(both[1], PROBE, rescore=False)
        assert ranked(hits) == OLD.by_distance(list(truth.values()), PROBE)
    assert_holds(reopen(), OLD, list(truth.values()))


def test_a_switch_to_another_width_loses_no_write_made_meanwhile_and_can_be_undone(reopen):
    index, other = reopen(), reopen()
    size = 120 if index.remote else 520  # More than a block of Milvus Lite, or enough for IVF.
    filled(index, [item("kept", thumbnail=JPEG), *CROWD[:size]])
    encoding, written = Event(), Event()

    def encode(items):
        encoding.set()
        assert written.wait(60)
        return NEW.encode(items)

    late = [item("item-1", 77), item("late", 78)]
    with ThreadPoolExecutor(1) as pool:
        switching = pool.submit(index.switch, NEW.space, encode, silent)
        assert encoding.wait(60)
        try:
            OLD.put(other, late)
            other.delete("item-0")
            assert_holds(other, OLD, [item("kept"), *CROWD[2:size], *late])
        finally:
            written.set()
        while not switching.done() and len(late) < 15:
            late.append(item(f"late-{len(late)}", len(late)))
            try:
                OLD.put(other, late[-1:])
            except ModelChanged:
                NEW.put(other, late[-1:])
        switching.result()
    expected = [item("kept"), *CROWD[2:size], *late]
    assert_holds(other, NEW, expected)
    assert other.thumbnail("kept") == JPEG
    assert ids(NEW.search(other, PROBE, filter={"n": 9})) == ["item-9"]
    assert_holds(OLD.activate(other), OLD, expected)


def test_a_switch_cut_short_keeps_the_old_model_and_then_resumes(reopen):
    def die(stage, done, total):
        raise KeyboardInterrupt

    def encode(items):
        encoded.extend(ids(items))
        return NEW.encode(items)

    index, encoded = filled(reopen(), CROWD[:50]), []
    with pytest.raises(KeyboardInterrupt):
        index.switch(NEW.space, NEW.encode, die)
    index.delete("item-0")
    OLD.put(index, [changed := item("item-1", 99)])
    index.maintain(settle=True)
    assert_holds(index, OLD, [*CROWD[2:50], changed])
    reopen().switch(NEW.space, encode, silent)
    assert encoded == ["item-1"]
    assert_holds(index, NEW, [*CROWD[2:50], changed])
