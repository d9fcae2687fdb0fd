"""Guess the legacy code page of a manifest from its few words that are not ASCII.

General detectors weigh the language of whole paragraphs, and a manifest is file names with the odd
accent. So each code page is scored by whether those words come out as somebody would spell them.
chardet, chardetng and charset-normalizer each misread some of the tests' manifests.

The scores and weights below are not measured frequencies. They only put spellings in order of
plausibility, and tests/datasets/test_decoding.py holds the cases that they must get right.
"""

import re
from collections.abc import Callable
from contextlib import suppress
from functools import partial

Likelihood = Callable[[str, str], float]
"""How likely a character is, from 0 to 1, in the word that holds it."""

_WORD_BYTES = re.compile(rb"[\x30-\x39\x40-\xff]+")
_WORDS = re.compile(r"[^\x00-\x40\x5b-\x60\x7b-\x7f]+")
_ASCII_LETTER = re.compile(r"[A-Za-z]")
_ACCENT_RUN = re.compile(r"[^\x00-\x7f]{4}|^[^\x00-\x7f]{3}$")
_SAMPLE_WORDS = 500  # This many words, of at most `_MAX_WORD` bytes, bound the cost of a guess.
_MAX_WORD = 50
_PUNCTUATION = "\xa0’‘“”„«»–—…€£°©®™№×µ¿¡"
_CJK_PUNCTUATION = "\u3000、。，；：（）！？・ー々「」"
_USUAL_FINALS = (0, 1, 4, 8, 16, 17, 21)  # None, k, n, l, m, p and ng, in Unicode's order.

_WESTERN = (
    "àâæçéèêëîïôœùûü",
    "äöüßé",
    "áéíñóúüç",
    "áâãàçéêíóôõú",
    "àèéìòù",
    "åäöæøé",
    "áðéíóúæö",
)
_CENTRAL = ("ąćęłńóśźż", "áčďéěíňóřšťúůýžľôä", "áéíóöőúüű", "ăâîşţ", "čćđšž")


def decode_by_guess(raw: bytes) -> tuple[str, str]:
    """Return the name of the likeliest codec that can decode all of `raw`, and the text."""
    lines = (line for line in raw.splitlines() if not line.isascii())
    words: dict[bytes, None] = {}
    for line in lines:
        words.update((word, None) for word in _WORD_BYTES.findall(line) if not word.isascii())
        if len(words) >= _SAMPLE_WORDS:
            break
    sample = b" ".join(word[:_MAX_WORD] for word in list(words)[:_SAMPLE_WORDS])
    for name in sorted(_CODE_PAGES, key=lambda name: -_score(sample, name)):
        with suppress(UnicodeError):
            return name, raw.decode(name)
    raise AssertionError("Every byte means something in Mac Roman.")


def _score(sample: bytes, name: str) -> float:
    words = _WORDS.findall(sample.decode(name, "replace"))
    weight, languages = _CODE_PAGES[name]
    total, count = 0.0, 0
    for word in words:
        # Tags mix languages, but a word keeps to one.
        letters = [char for char in word if not char.isascii()]
        total += max(sum(likely(char, word) for char in letters) for likely in languages)
        count += len(letters)
    return weight * total / max(1, count)


def _usual_case(word: str) -> bool:
    return word.isupper() or word[1:] == word[1:].lower()


def _latin(alphabet: str, char: str, word: str) -> float:
    if char in _PUNCTUATION:
        inside = char in word[1:-1] and char not in "’\xa0–—×"
        if inside or _ACCENT_RUN.search(word):
            return 0.2
        return 0.97 if char in "’“”" else 0.8
    if char.lower()[0] not in alphabet or _ACCENT_RUN.search(word):
        return 0.3 * char.isalpha()
    if not _usual_case(word.replace("ß", "")):
        return 0.4
    return 1.0 if _ASCII_LETTER.search(word) else 0.7


def _alphabet(frequent: str, char: str, word: str) -> float:
    if char in _PUNCTUATION:
        return 0.2 if char in word[1:-1] else 0.8
    if len(word) == 1 or _ASCII_LETTER.search(word) or not _usual_case(word):
        return 0.2
    likelihood = 1.0 if char.lower() in frequent else 0.7 * char.isalpha()
    return likelihood * (0.85 if word.isupper() else 1.0)


def _east_asian(
    standard: str, everyday: tuple[tuple[int, int], ...], char: str, word: str
) -> float:
    """Score a character by whether it lies in a national standard's ranges of everyday ones."""
    code = int.from_bytes(char.encode(standard, "ignore"))
    if char not in _CJK_PUNCTUATION and not any(low <= code <= high for low, high in everyday):
        return 0.4 * char.isalpha()
    return 0.7 if _ASCII_LETTER.search(word) else 1.0


def _korean(char: str, word: str) -> float:
    """Score a character as Korean. Chinese misread as Korean gives syllables with rare endings."""
    final = (ord(char) - ord("가")) % 28
    usual = 1.0 if final in _USUAL_FINALS else 0.7
    return usual * _east_asian("euc_kr", ((0xB0A1, 0xC8FE),), char, word)


def _languages(*alphabets: str) -> tuple[Likelihood, ...]:
    return tuple(partial(_latin, alphabet) for alphabet in alphabets)


_CYRILLIC = (partial(_alphabet, "оеаинтсрвлкмдпуяыьгзбі"),)
_JAPANESE = (partial(_east_asian, "shift_jis", ((0x829F, 0x8396), (0x889F, 0x9872))),)

# The weight settles near ties in favour of the code page that more files are in.
_CODE_PAGES: dict[str, tuple[float, tuple[Likelihood, ...]]] = {
    "cp1252": (1.0, _languages(*_WESTERN)),
    "cp1250": (0.97, _languages(*_CENTRAL)),
    "cp1254": (0.96, _languages("çğıöşüâi")),
    "cp1257": (0.9, _languages("ąčęėįšųūž", "āčēģīķļņšūž")),
    "mac_roman": (0.95, _languages(*_WESTERN)),
    "cp850": (0.93, _languages(*_WESTERN)),
    "cp1251": (1.0, _CYRILLIC),
    "koi8_r": (0.93, _CYRILLIC),
    "cp866": (0.92, _CYRILLIC),
    "cp1253": (0.97, (partial(_alphabet, "αοετινσςρπκμυληάέίόήύώ"),)),
    "cp1255": (0.95, (partial(_alphabet, "יוהלארתמבשנםעדחקכפ"),)),
    "cp1256": (0.95, (partial(_alphabet, "اليمونرتبةعدسهفكقأحج"),)),
    "cp932": (1.0, _JAPANESE),
    "euc_jp": (0.95, _JAPANESE),
    "cp949": (0.99, (_korean,)),
    "gb18030": (0.98, (partial(_east_asian, "gb2312", ((0xB0A1, 0xD7F9),)),)),
    "cp950": (0.96, (partial(_east_asian, "big5", ((0xA440, 0xC67E),)),)),
}
