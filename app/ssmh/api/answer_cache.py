"""Recent answers to searches by words, which hold until the collection or the date changes."""

from collections.abc import Hashable
from datetime import date

MOST_ANSWERS, LARGEST_BYTES = 512, 64 << 10


class AnswerCache:
    """JSON answers by their question. Only the event loop uses it, so it needs no lock."""

    def __init__(self) -> None:
        self._answers: dict[Hashable, bytes] = {}
        self._moment: Hashable = None

    def as_of(self, revision: Hashable) -> dict[Hashable, bytes]:
        """Return the answers for the index's `revision`, which the caller may `keep` more in."""
        if (moment := (revision, date.today())) != self._moment:  # `last summer` moves too.
            self._answers, self._moment = {}, moment
        return self._answers


def keep(answers: dict[Hashable, bytes], question: Hashable, answer: bytes, asked: int) -> None:
    """Add the answer to a question of `asked` bytes, unless they are large. The oldest goes."""
    if asked + len(answer) <= LARGEST_BYTES:
        answers[question] = answer
        if len(answers) > MOST_ANSWERS:
            del answers[next(iter(answers))]
