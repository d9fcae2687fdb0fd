"""Finding items by a part of a name, by a file's name, and by a pasted path."""

import pytest

from ssmh.errors import InvalidInput
from ssmh.service.editing import deleting
from ssmh.service.searching import annotation
from tests.service.scenes import BARE, MILVUS, scene
from tests.service.test_words import hits, ids

TRIP, HOME = "2019-07 Holiday/IMG_1234.jpg", "Home/Küche/IMG_1234.JPG"
NEXT, CAMERA, SHOT = "2019-07 Holiday/IMG_1250.jpg", "DSC00417.jpg", "Screenshot 2024.png"
PHONE, PARTY = "PXL_20210704_183015123.jpg", "GrandMa-birthday-042.jpg"


def stock():
    return [
        scene(TRIP, ["sky"], ["Otto Meyer"], labels=("2019-07 Holiday",)),
        scene(NEXT, ["car"], ["São Paulo"], labels=("2019-07 Holiday",)),
        scene(HOME, ["dog"], ["Otto"], labels=("Home", "Küche")),
        scene(CAMERA, ["boat"], ["cafe"], metadata={"title": "Evening in Tromsø"}),
        scene(SHOT, ["tree"], ["Café"]),
        scene(PHONE, ["snow"]),
        scene(PARTY, ["bird"]),
    ]


@pytest.fixture(scope="module", params=["flat", MILVUS])
def catalog(request, open_with):
    return open_with(request.param, stock())[0]


@pytest.mark.parametrize(
    ("text", "groups"),
    [
        ("holiday", [{TRIP, NEXT}]),
        ("holidays", [{TRIP, NEXT}]),
        ("otto", [{HOME}, {TRIP}]),
        ("holiday meyer", [{TRIP}]),
        ("otto -holiday", [{HOME}]),
        ("sao paulo", [{NEXT}]),
        ("kuche", [{HOME}]),
        ("cafe", [{CAMERA}, {SHOT}]),
        ("café", [{SHOT}, {CAMERA}]),
        ("tromso", [{CAMERA}]),
        ("1234", [{TRIP, HOME}]),
        ("417", [{CAMERA}]),
        ("00417", [{CAMERA}]),
        ("IMG_12", [{TRIP, NEXT, HOME}]),
        ("img_125", [{NEXT}]),
        ("DSC004", [{CAMERA}]),
        ("screensh", [{SHOT}]),
        ("183015", [{PHONE}]),
        ("0704_18", [{PHONE}]),
        ("234", [{TRIP, HOME}]),
        ("birthd", [{PARTY}]),
        ("birthday-04", [{PARTY}]),
        ("ndMa", [{PARTY}]),
        ("IMG_1234.jpg", [{TRIP, HOME}]),
        ("Screenshot 2024.png", [{SHOT}]),
        (TRIP, [{TRIP}]),
        (f"/home/me/Pictures/{TRIP}", [{TRIP}]),
        ('"C:\\Users\\me\\Pictures\\Home\\Ku\u0308che\\IMG_1234.JPG"', [{HOME}]),
        ("file:///photos/2019-07%20Holiday/IMG_1250.jpg", [{NEXT}]),
        ("~/Pictures/2019-07\\ Holiday/", [{TRIP, NEXT}]),
        (f"/photos/{CAMERA}", [{CAMERA}]),
        (f"/home/{CAMERA}", [{CAMERA}]),
        ("FILE:///photos/Screenshot%202024.png", [{SHOT}]),
    ],
)
def test_it_finds_its_items_after_those_that_carry_the_whole(catalog, text, groups):
    found = hits(catalog, text, carried="only")
    assert all(hit["match"] for hit in found)
    bonuses = sorted({int(hit["score"]) for hit in found}, reverse=True)
    assert [{hit["id"] for hit in found if int(hit["score"]) == b} for b in bonuses] == groups


def test_the_pictures_that_look_like_a_named_file_are_no_matches(open_with):
    catalog, _ = open_with("flat", stock() + BARE)
    for text in ("417", "DSC00417", "DSC004", "tromso"):
        assert ids(hits(catalog, text, only_matches=True)) == [CAMERA]


def test_an_ordinary_word_is_not_sought_inside_names(catalog):
    with pytest.raises(InvalidInput, match="no known tag"):
        hits(catalog, "rand")


def test_aliases_are_not_offered_as_tags_and_go_with_their_last_item(open_with):
    catalog, _ = open_with("flat", stock())
    offered = {each["tag"] for each in annotation.complete_tags(catalog, "", 99)["tags"]}
    assert "Otto Meyer" in offered and offered.isdisjoint({"Meyer", "Holiday", "IMG_1234"})
    assert ids(hits(catalog, ["meyer"], carried="only")) == [TRIP]
    deleting.delete(catalog, TRIP)
    with pytest.raises(InvalidInput, match="no known tag"):
        hits(catalog, ["meyer"])
