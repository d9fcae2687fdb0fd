"""Reading dates from what people type, and from the names of folders."""

from datetime import date, timedelta

import numpy as np
import pytest

from ssmh.features.words.carried import indexed_words
from ssmh.features.words.dates import Period, find_period
from ssmh.items import Item

TODAY = date(2024, 3, 13)  # A Wednesday.

READ = [
    ("beach 2019", "2019", "2020", "beach"),
    ("dogs in 2019 at home", "2019", "2020", "dogs at home"),
    ("2019-07", "2019-07", "2019-08", ""),
    ("2019/12", "2019-12", "2020-01", ""),
    ("07/2019", "2019-07", "2019-08", ""),
    ("Lisbon, July 2019", "2019-07", "2019-08", "Lisbon"),
    ("sept. 2019", "2019-09", "2019-10", ""),
    ("2019-07-14", "2019-07-14", "2019-07-15", ""),
    ("taken on the 14th of July 2019", "2019-07-14", "2019-07-15", ""),
    ("July 14, 2019 cake", "2019-07-14", "2019-07-15", "cake"),
    ("31.12.2019", "2019-12-31", "2020-01-01", ""),
    ("7/14/2019", "2019-07-14", "2019-07-15", ""),
    ("14/7/2019", "2019-07-14", "2019-07-15", ""),
    ("3/4/2019", "2019", "2020", ""),
    ("2018-2020", "2018", "2021", ""),
    ("2018 \u2013 2020", "2018", "2021", ""),
    ("2018-19", "2018", "2020", ""),
    ("snow between 2018 and 2019", "2018", "2020", "snow"),
    ("from June to August 2019", "2019-06", "2019-09", ""),
    ("November to March 2020", "2019-11", "2020-04", ""),
    ("3-10 July 2019", "2019-07-03", "2019-07-11", ""),
    ("2019-07-30..2019-08-02", "2019-07-30", "2019-08-03", ""),
    ("2022 to last year", "2022", "2024", ""),
    ("before 2015", None, "2015", ""),
    ("after May 2015", "2015-06", None, ""),
    ("cats since 2015", "2015", None, "cats"),
    ("summer 2019", "2019-06", "2019-09", ""),
    ("winter 2019", "2018-12", "2019-03", ""),
    ("winter 2019/20", "2019-12", "2020-03", ""),
    ("in the 1990s", "1990", "2000", ""),
    ("boats last summer", "2023-06", "2023-09", "boats"),
    ("last winter", "2023-12", "2024-03", ""),
    ("last spring", "2023-03", "2023-06", ""),
    ("this spring", "2024-03", "2024-06", ""),
    ("last March", "2023-03", "2023-04", ""),
    ("in May", "2023-05", "2023-06", ""),
    ("last year", "2023", "2024", ""),
    ("last month", "2024-02", "2024-03", ""),
    ("last week", "2024-03-04", "2024-03-11", ""),
    ("two years ago", "2022", "2023", ""),
    ("the last 10 days", "2024-03-03", "2024-03-14", ""),
    ("yesterday", "2024-03-12", "2024-03-13", ""),
    ("today", "2024-03-13", "2024-03-14", ""),
]
NO_DATES = """summer dress|a protest march|flowers in spring|fall|IMG_2019|1920x1080|room 20190
3.2019e4|blade runner 2049|beach -2019|beach not in 2019|a 1950s car|the last supper
$2000|20 days"""


@pytest.mark.parametrize(("text", "gte", "lt", "rest"), READ)
def test_a_date_becomes_a_range_and_leaves_the_other_words(text, gte, lt, rest):
    found = find_period(text, TODAY)
    assert found.period.bounds() == {k: v for k, v in (("gte", gte), ("lt", lt)) if v}
    assert found.rest.split() == rest.split()


@pytest.mark.parametrize("text", NO_DATES.replace("\n", "|").split("|"))
def test_other_numbers_and_words_stay_words(text):
    assert find_period(text, TODAY) is None


def test_the_tiles_of_a_period_hold_each_of_its_days_once_and_no_other():
    rng = np.random.default_rng(0)
    days = [date(2018, 1, 1) + timedelta(n) for n in range(1200)]
    for _ in range(40):
        start, stop = sorted(rng.choice(days, 2))
        tiles = tuple(Period(start, stop).tiles(TODAY))
        assert len(tiles) < 90
        for day in days[::7]:
            assert sum(map(day.isoformat().startswith, tiles)) == (start <= day < stop)


def test_no_mixture_of_date_words_is_an_error():
    words = "0 00 13 31 999 1900 2019 2099 - / . to last this past ago years days feb winter the in"
    rng = np.random.default_rng(0)
    for _ in range(3000):
        text = rng.choice(["", " "], p=[0.2, 0.8]).join(
            rng.choice(words.split(), rng.integers(1, 6))
        )
        if found := find_period(text, TODAY):
            start, stop = found.period
            assert found.period.bounds() and (not start or not stop or start < stop), text


@pytest.mark.parametrize(
    ("path", "dates"),
    [
        ("2019-07 Lisbon/a.jpg", {"2019", "2019-07"}),
        ("2019_07_14_Party/a.jpg", {"2019", "2019-07", "2019-07-14"}),
        ("20190714 Party/a.jpg", {"2019", "2019-07", "2019-07-14"}),
        ("2019/07/a.jpg", {"2019", "2019-07"}),
        ("Lisbon-2019/a.jpg", {"2019"}),
        ("Last summer/a.jpg", set()),
    ],
)
def test_a_folder_lends_its_date(path, dates):
    assert {key[1:] for key in indexed_words(Item(path, {})) if key[0] == "@"} == dates
