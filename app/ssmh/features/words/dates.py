"""Reading the dates in a text, in English: years, months, days, seasons and ranges of them."""

import re
from collections.abc import Callable, Iterator
from contextlib import suppress
from datetime import date, timedelta
from typing import NamedTuple

FIRST_YEAR = 1826  # That of the oldest photograph. A range that is open to the past starts here.
_MONTHS = "jan feb mar apr may jun jul aug sep oct nov dec".split()  # noqa: SIM905
_SEASONS = {"winter": 0, "spring": 3, "summer": 6, "autumn": 9, "fall": 9}
"""Each season's first month, north of the equator. Month 0 is the December before."""
_MONTHS_IN = {"year": 12, "month": 1}
_DAYS_IN = {"week": 7, "day": 1}
_COUNTS = "one two three four five six seven eight nine ten".split()  # noqa: SIM905

_YEAR = r"(?P<year>(?:19|20)\d\d)"
_MONTH = (
    r"(?P<month>jan(?:uary)?|feb(?:ruary)?|mar(?:ch)?|apr(?:il)?|may|june?|july?|aug(?:ust)?"
    r"|sep(?:t|tember)?|oct(?:ober)?|nov(?:ember)?|dec(?:ember)?)\.?"
)
_DAY = r"(?P<day>[0-3]?\d)(?:st|nd|rd|th|\.)?"
_SEASON = rf"(?P<season>{'|'.join(_SEASONS)})"
_UNIT = r"(?P<unit>year|month|week|day)s?"
_COUNT = rf"(?P<count>\d{{1,3}}|a|{'|'.join(_COUNTS)})"
_WHICH = r"(?P<which>last|this)"
_END = r"(?![\w%]|[.,:]\d)"

_START = re.compile(r"(?<![\w#$€£-])(?<!\d[.,:])\w")
_LEAD = re.compile(
    r"(?:(?:photos|pictures) )?(?:taken )?"
    r"(?:(?P<word>in|on|during|of|from|between|before|after|since|until|till) )?"
    r"(?:the )?",
    re.IGNORECASE,
)
_TO = re.compile(r" ?(?:[-\u2013\u2014]|\.\.) ?| (?:to|until|till|through|and|or) ", re.IGNORECASE)
_DENIAL = re.compile(r"\b(?:no|not|without|except) (?:\w{2,6} )?$", re.IGNORECASE)
_ANY_SIGN = re.compile(r"\d|last|this|past|ago|day|in ", re.IGNORECASE)  # Spares most texts.


class Period(NamedTuple):
    """The days from `start` up to `stop`, which is not one of them. None leaves an end open."""

    start: date | None
    stop: date | None

    def bounds(self) -> dict[str, str]:
        """The period as a filter's range over ISO times, with no more digits than it needs."""
        ends = {name: end for name, end in zip(("gte", "lt"), self, strict=True) if end}
        length = max(10 if end.day > 1 else 7 if end.month > 1 else 4 for end in ends.values())
        return {name: end.isoformat()[:length] for name, end in ends.items()}

    def tiles(self, today: date) -> Iterator[str]:
        """The fewest years, months and days that make it up, such as "2019-12" and "2020"."""
        day, stop = self.start or date(FIRST_YEAR, 1, 1), self.stop or date(today.year + 2, 1, 1)
        while day < stop:
            for length, (first, after) in _around(day).items():
                if first == day and after <= stop:
                    yield day.isoformat()[:length]
                    day = after
                    break

    def enclosing(self) -> list[str]:
        """The year, month and day that hold all of it, as far as there are any."""
        if not self.start or not self.stop:
            return []
        around = _around(self.start).items()
        return [self.start.isoformat()[:size] for size, (_, end) in around if self.stop <= end]


class Mention(NamedTuple):
    """A period, with the words that name it and the rest of their text."""

    period: Period
    words: str
    rest: str


_Span = tuple[date, date]
_Fields = dict[str, str]


def find_period(text: str, today: date | None) -> Mention | None:
    """Find the first date or range in a text. Without `today`, only whole dates are read."""
    if not _ANY_SIGN.search(text):
        return None
    for start in (match.start() for match in _START.finditer(text)):
        lead = _LEAD.match(text, start)
        assert lead
        word = (lead["word"] or "").lower()
        found = _range(text, lead.end(), today) or _point(text, lead.end(), today, word)
        if not found or _DENIAL.search(text[max(start - 20, 0) : start]):
            continue
        (first, stop), end = found
        if today and first.year > today.year + 1:
            continue
        open_ended = {
            "before": Period(None, first),
            "after": Period(stop, None),
            "since": Period(first, None),
            "until": Period(None, stop),
            "till": Period(None, stop),
        }
        rest = f"{text[:start]} {text[end:]}".strip(" ,")
        return Mention(open_ended.get(word, Period(first, stop)), text[lead.end() : end], rest)
    return None


def _range(text: str, at: int, today: date | None) -> tuple[_Span, int] | None:
    """Read two dates with a dash or "to" between. The first may leave out what the second says."""
    for pattern, read in (*_FORMS, *_SHORT_FORMS):
        if (first := pattern.match(text, at)) and (to := _TO.match(text, first.end())):
            for (start, stop), end, fields in _points(text, to.end(), today):
                with suppress(ValueError):
                    given = {key: fields[key] for key in ("year", "month") if key in fields}
                    own = _fields(first)
                    begins = read((given if "day" in own else _year(start)) | own, today)[0]
                    if begins > start and "year" not in own:  # As in "November to March 2020".
                        begins = begins.replace(year=begins.year - ("month" in own))
                    if begins <= start:
                        return (begins, stop), end
    return None


def _point(text: str, at: int, today: date | None, lead: str) -> tuple[_Span, int] | None:
    for span, end, _ in _points(text, at, today):
        return span, end
    # "in March" is a date, but "march" and "in spring" say what a picture shows.
    if today and lead in ("in", "since") and (month := _LONE_MONTH.match(text, at)):
        return _named({"which": "latest"} | _fields(month), today), month.end()
    return None


def _points(text: str, at: int, today: date | None) -> Iterator[tuple[_Span, int, _Fields]]:
    for pattern, read in _FORMS:
        if match := pattern.match(text, at):
            with suppress(ValueError):  # As for 31 February.
                yield read(_fields(match), today), match.end(), _fields(match)


def _fields(match: re.Match[str]) -> _Fields:
    return {name: value.lower() for name, value in match.groupdict().items() if value}


def _year(day: date) -> _Fields:
    return {"year": str(day.year)}


def _calendar(fields: _Fields, today: date | None) -> _Span:
    if "year" not in fields or ("day" in fields and "month" not in fields):
        raise ValueError
    year = int(fields["year"])
    if season := fields.get("season"):
        return _months(year + ("next" in fields and season == "winter"), _SEASONS[season], 3)
    if "next" in fields and int(fields["next"]) != (year + 1) % 100:
        raise ValueError
    if not (name := fields.get("month")):
        return _months(year, 1, 120 if "decade" in fields else 24 if "next" in fields else 12)
    month = int(name) if name.isdigit() else _MONTHS.index(name[:3]) + 1
    first = date(year, month, int(fields.get("day", 1)))
    return (first, first + timedelta(1)) if "day" in fields else _months(year, month, 1)


def _with_slashes(fields: _Fields, today: date | None) -> _Span:
    """The day or the month comes first. If either might, only the year is sure."""
    month, day = sorted(map(int, (fields["one"], fields["other"])))
    sure = {"month": str(month), "day": str(day)} if day > 12 or day == month else {}
    return _calendar({"year": fields["year"], **sure}, today)


def _named(fields: _Fields, today: date | None) -> _Span:
    """This year's month or season, the last one that is over, or the latest that has begun."""
    if today is None:
        raise ValueError
    spans = [_calendar(fields | {"year": str(today.year - back)}, today) for back in range(-1, 3)]
    if fields["which"] == "this":
        return spans[0] if spans[0][0] <= today else spans[1]
    return next(span for span in spans if span[fields["which"] == "last"] <= today)


def _relative(fields: _Fields, today: date | None) -> _Span:
    """A whole year, month, week or day some way back; or, if `past`, the time since then."""
    if today is None:
        raise ValueError
    count = fields.get("count") or (
        "0" if fields.get("which") == "this" or "now" in fields else "a"
    )
    back = int(count) if count.isdigit() else 1 if count == "a" else _COUNTS.index(count) + 1
    unit, tomorrow = fields.get("unit", "day"), today + timedelta(1)
    if days := _DAYS_IN.get(unit):
        if "past" in fields:
            return today - timedelta(back * days), tomorrow
        first = today - timedelta(today.weekday() % days + back * days)
        return first, first + timedelta(days)
    months = _MONTHS_IN[unit]
    if "past" in fields:
        first = _months(today.year, today.month - back * months, 1)[0]
        return first + timedelta(today.day - 1), tomorrow
    return _months(today.year, (1 if unit == "year" else today.month) - back * months, months)


def _months(year: int, month: int, count: int) -> _Span:
    first, after = (divmod(12 * year + month - 1 + step, 12) for step in (0, count))
    return date(first[0], first[1] + 1, 1), date(after[0], after[1] + 1, 1)


def _around(day: date) -> dict[int, _Span]:
    """The day's year, its month and itself, by the length of each in ISO's form."""
    year, month = _months(day.year, 1, 12), _months(day.year, day.month, 1)
    return {4: year, 7: month, 10: (day, day + timedelta(1))}


_Read = Callable[[_Fields, date | None], _Span]


def _forms(*forms: tuple[str, _Read]) -> list[tuple[re.Pattern[str], _Read]]:
    return [(re.compile(form + _END, re.IGNORECASE | re.ASCII), read) for form, read in forms]


_FORMS = _forms(
    (rf"{_YEAR}[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)", _calendar),
    (rf"{_YEAR}[-/.](?P<month>\d\d)", _calendar),
    (rf"(?P<day>\d\d?)\.(?P<month>\d\d?)\.{_YEAR}", _calendar),
    (rf"(?P<one>\d\d?)[-/](?P<other>\d\d?)[-/]{_YEAR}", _with_slashes),
    (rf"(?P<month>\d\d?)[/.]{_YEAR}", _calendar),
    (rf"{_DAY} (?:of )?{_MONTH},? {_YEAR}", _calendar),
    (rf"{_MONTH} {_DAY},? {_YEAR}", _calendar),
    (rf"{_MONTH},? (?:of )?{_YEAR}", _calendar),
    (rf"{_SEASON} (?:of )?{_YEAR}(?:[-/](?:20)?(?P<next>\d\d))?", _calendar),
    (rf"{_YEAR} (?:{_MONTH}|{_SEASON})", _calendar),
    (rf"{_YEAR}[-/](?P<next>\d\d)", _calendar),
    (r"(?<=the )(?P<year>(?:19|20)\d0)'?(?P<decade>s)", _calendar),
    (_YEAR, _calendar),
    (rf"{_WHICH} (?:{_MONTH}|{_SEASON})", _named),
    (rf"(?P<past>last|past) {_COUNT} {_UNIT}", _relative),
    (rf"(?P<past>past) {_UNIT}", _relative),
    (rf"{_WHICH} (?P<unit>year|month|week)", _relative),
    (rf"{_COUNT} {_UNIT} ago", _relative),
    (r"(?:yesterday|(?P<now>today))", _relative),
)
"""The ways to write one date. Where two start alike, the longer comes first."""
_SHORT_FORMS = _forms(
    (rf"{_DAY} {_MONTH}", _calendar),
    (rf"{_MONTH} {_DAY}", _calendar),
    (_MONTH, _calendar),
    (_SEASON, _calendar),
    (_DAY, _calendar),
)
"""The further ways to start a range."""
_LONE_MONTH = re.compile(_MONTH + _END, re.IGNORECASE | re.ASCII)
