"""What each column is used for, by its name and by what it holds."""

import re
from collections.abc import Sequence
from itertools import islice

from ssmh.datasets.dataset import ReadOptions, first_few, split_of
from ssmh.datasets.manifest import Manifest
from ssmh.datasets.tables import columns
from ssmh.datasets.tables.cells import as_name, parse_value
from ssmh.datasets.tables.columns import (
    CAPTION,
    COMPANION,
    CONFIDENCE,
    FILE,
    ID,
    LABELS,
    METADATA,
    PICTURE_ID,
    SPLIT,
    TAGS,
    Values,
)
from ssmh.errors import brief
from ssmh.items import IMAGE, TEXT, Picture

_EMBEDDING = "(?:emb|embeds?|embeddings?|feats?|features?|vec|vectors?)"
_VECTORS = {
    IMAGE: re.compile(rf"(?:clip)?(?:image|img|visual)?(?:clip)?{_EMBEDDING}|image|img"),
    TEXT: re.compile(rf"(?:clip)?(?:text|txt|caption)(?:clip)?{_EMBEDDING}|text|txt"),
}
_FLAG = re.compile(r"(?:is|has)(?:[_ ]|[A-Z])|iscrowd|difficult|truncated|occluded")
_VAGUE = ("alt", "raw", "txt")  # An altitude, or the name of a file.
_IDS_TRIED = 50  # Ids that are looked up on disk to see whether a column names pictures.
_MOST_FLAGS = 5  # More yes-or-no columns than this are taken for classes. It was not tuned.
_NAMES_SHOWN = 5  # Column names that a message lists.


class Roles:
    """Which columns of a table, by position, supply each part of an item.

    `values` holds each column's filled cells from `rows` rows. A lone record has 0 rows, and no
    `manifest` beside which to look for pictures.
    """

    def __init__(
        self,
        names: Sequence[str],
        values: Sequence[Values],
        rows: int,
        options: ReadOptions,
        manifest: Manifest | None = None,
    ) -> None:
        self.names, self.values, self.rows, self.options = names, values, rows, options
        self._locator = manifest.locator if manifest else None
        self._is_asked_for = bool(manifest and not manifest.root)  # And not just its folder.
        self.single = columns.find_roles(names, options)  # Roles of one column, such as the id.
        self.tags: list[int] = []
        self.captions: list[int] = []
        self.labels: list[int] = []
        self.classes: list[int] = []  # Yes-or-no columns named after a class.
        self.vectors: dict[str, int] = {}  # By modality.
        self.picture: int | None = None  # Pictures that the file itself holds.
        self.metadata: list[int] = []
        self.notes: list[str] = []  # On guesses and unused columns.
        self._choose()

    @property
    def words(self) -> list[int]:
        """The columns that give tags, captions or labels."""
        return [*self.tags, *self.captions, *self.labels, *self.classes]

    @property
    def used(self) -> set[int]:
        """Every column that has a role other than metadata."""
        pictures = [] if self.picture is None else [self.picture]
        return {*self.single.values(), *self.words, *self.vectors.values(), *pictures}

    @property
    def has_inputs(self) -> bool:
        """Whether any column gives a picture, words or features."""
        given = self.single.keys() & {FILE, COMPANION} or self.picture is not None
        return bool(given or self.tags or self.captions or self.vectors)

    def _choose(self) -> None:
        options, single = self.options, self.single
        self._drop_false_roles()
        keys = (options.image_key, options.text_key, options.label_column)
        named = [columns.named_columns(key, self.names) for key in keys]
        self._find_embedded(named[0], named[1])
        self._find_words(named[1])
        self._find_labels(named[2])
        self._find_files(bool(named[0]))
        if not (self.labels or self.tags):
            single.pop(CONFIDENCE, None)
        if COMPANION not in single:
            self._note_unused()
        # A caption beside tags is metadata too, which programs written for format 1 rely on.
        spared = self.captions if self.tags and COMPANION not in single else []
        gone = {
            *(at for at in self.used if self._plain(at) in columns.ONLY_A_ROLE),
            *(at for each in named for at in each),
            *self.vectors.values(),
        }.difference(spared)
        self.metadata = [
            at
            for at, values in enumerate(self.values)
            if at not in gone and not any(map(_is_binary, islice(values, 1)))
        ]

    def _free(self) -> list[int]:
        """The named columns that have no role yet."""
        used = self.used
        return [at for at, name in enumerate(self.names) if name and at not in used]

    def _drop_false_roles(self) -> None:
        """Undo roles that the values contradict: a column called `set` may be plain metadata."""
        single = self.single
        at = single.get(SPLIT)
        doubtful = self.values[at] if at is not None and self.names[at].lower() != SPLIT else ()
        if not all(isinstance(value, str) and split_of(value) for value in doubtful):
            del single[SPLIT]
        at = single.get(CAPTION)
        is_vague = at is not None and not self.options.text_key and self._plain(at) in _VAGUE
        if is_vague and not columns.look_like_words("", self.values[single[CAPTION]]):
            del single[CAPTION]
        if (at := single.get(METADATA)) is not None:
            parsed = (parse_value(v) if isinstance(v, str) else v for v in self.values[at])
            if not all(isinstance(value, dict) for value in parsed):
                del single[METADATA]

    def _find_embedded(self, named_image: list[int], named_text: list[int]) -> None:
        """Find columns that hold the pictures themselves, or feature vectors.

        Unless a flag says otherwise, pictures are preferred to image vectors, and text vectors are
        used only beside image vectors or where there are no words.
        """
        everywhere = range(len(self.names))
        likeliest = named_image or sorted(everywhere, key=lambda at: at != self.single.get(FILE))
        self.picture = next(filter(self._holds_pictures, likeliest), None)
        for modality, named in ((IMAGE, named_image), (TEXT, named_text)):
            called = (at for at in everywhere if _VECTORS[modality].fullmatch(self._plain(at)))
            at = next((at for at in named or called if columns.are_vectors(self.values[at])), None)
            if at is None:
                continue
            if modality == IMAGE:
                wanted = self.picture is None and not self._has_files(self.single.get(FILE))
            else:
                has_words = any(self.single.get(role, at) != at for role in (TAGS, CAPTION))
                wanted = IMAGE in self.vectors or not has_words
            if named or wanted:
                self.vectors[modality] = at
        taken = {self.picture, *self.vectors.values()}
        names = ["" if at in taken else name for at, name in enumerate(self.names)]
        if self.single.get(FILE, -1) in taken:  # Another column may still say what it is called.
            del self.single[FILE]
            if (at := columns.find_roles(names, ReadOptions()).get(FILE)) is not None:
                self.single[FILE] = at

    def _find_words(self, named: list[int]) -> None:
        """Find the columns of tags and of captions. `named` are those that --text-key gives."""
        tags, captions = self._columns_of(TAGS), self._columns_of(CAPTION)
        if TEXT in self.vectors:
            return
        if self.options.text_key:
            captions = [at for at in named if columns.are_captions(self.names[at], self.values[at])]
            tags = [at for at in named if at not in captions]
        self.tags, self.captions = tags, captions

    def _find_labels(self, named: list[int]) -> None:
        """Find the label columns or, failing those, a yes-or-no column for each class."""
        labels = self._columns_of(LABELS)
        if self.options.label_key:
            labels = named
        if len(labels) > 1:
            self.classes = [at for at in labels if columns.are_bits(self.values[at])]
        self.labels = [at for at in labels if at not in self.classes]
        if labels or self.options.label_key or COMPANION in self.single:
            return
        free = [at for at in self._free() if self.values[at]]
        bits = [at for at in self._bit_columns() if not _FLAG.match(self.names[at])]
        # Beside words, a few columns of yes and no are likelier to be facts than classes.
        is_most = 2 * len(bits) >= len(free)
        enough = len(bits) == len(free) or (is_most and (len(bits) > 2 or not self.words))
        if len(bits) > 1 and self.rows and (enough or len(bits) > _MOST_FLAGS):
            self.classes = bits
            self.notes.append(
                f"The columns {self._listed(bits)} were read as a class each. "
                "If they are not classes, use --label-key none."
            )

    def _find_files(self, is_named: bool) -> None:
        """If no column lists files, use names or ids for which pictures exist on disk."""
        single = self.single
        picture_id = single.pop(PICTURE_ID, None)
        if self.picture is not None and FILE not in single:  # It may have no name of its own.
            key = next((at for at in self._free() if self._plain(at) == "key"), picture_id)
            single |= {} if key is None else {FILE: key}
        if FILE in single or COMPANION in single or is_named or self.picture is not None:
            return
        names = [at for at in self._free() if columns.are_picture_names(self.values[at])]
        for at in (*names, picture_id, single.get(ID)) if self.words or self._is_asked_for else ():
            if at is not None and (self.options.image_root or self._has_files(at)):
                single[FILE] = at
                self.vectors.pop(IMAGE, None)
                return
        if (at := next(iter(names), picture_id)) is not None and IMAGE not in self.vectors:
            self.notes.append(
                f"The column {self._listed([at])} seems to name pictures, but was not used. Name "
                "it with --image-key, and the pictures' folder with --image-root."
            )

    def _note_unused(self) -> None:
        """Point out unused columns that look useful, with the flag that would use each."""
        free = [at for at in self._free() if self.values[at]]
        vectors = [at for at in free if self._is_embedding(at)]
        labels = [at for at in free if columns.is_named_like_labels(self.names[at])]
        words = [
            at
            for at in free
            if at not in labels and columns.look_like_words(self.names[at], self.values[at])
        ]
        if not (self.labels or self.classes):
            few = (at for at in free if columns.look_like_labels(self.values[at], self.rows))
            bits = self._bit_columns()
            labels = sorted({*labels, *few, *(bits if len(bits) > 1 else ())}.difference(words))
        for found, kind, flag in (
            (words, "words", "--text-key"),
            ([] if self.options.without_labels else labels, "labels", "--label-key"),
            (list(filter(self._holds_pictures, free)), "pictures", "--image-key"),
            (vectors, "features", "--image-key or --text-key"),
        ):
            if found:
                self.notes.append(
                    f"What looks like {kind} was not used: {self._listed(found)}. "
                    f"To use a column, name it with {flag}."
                )

    def _columns_of(self, role: str) -> list[int]:
        """Claim a role's column, and those numbered after it, such as `caption_1`."""
        single = self.single
        first = [single.pop(role)] if role in single else []
        numbered = re.compile(rf"(?:{'|'.join(columns.NAMES[role])})[0-9]+")
        free = [] if COMPANION in single else self._free()
        return first + [
            at for at in free if numbered.fullmatch(self._plain(at)) and at not in first
        ]

    def _bit_columns(self) -> list[int]:
        """The columns without a role that hold only yes-or-no values."""
        return [at for at in self._free() if self.values[at] and columns.are_bits(self.values[at])]

    def _is_embedding(self, at: int) -> bool:
        """Whether a column holds arrays, or lists of numbers under a name such as `emb`."""
        is_named = any(name.fullmatch(self._plain(at)) for name in _VECTORS.values())
        is_array = hasattr(next(iter(self.values[at])), "dtype")
        return is_array or (is_named and columns.are_vectors(self.values[at]))

    def _holds_pictures(self, at: int) -> bool:
        """Whether a column holds the pictures' own bytes."""
        return any(isinstance(value, Picture) for value in islice(self.values[at], columns.SAMPLE))

    def _has_files(self, at: int | None) -> bool:
        """Whether at least half of a column's first values name a picture on disk."""
        if at is None or not self._locator:
            return False
        tried = list(map(as_name, islice(self.values[at], _IDS_TRIED)))
        found = sum(isinstance(name, str) and self._locator.has(name) for name in tried)
        return 2 * found >= len(tried) > 0

    def _plain(self, at: int) -> str:
        """A column's name without case, spaces or punctuation."""
        return columns.plain_name(self.names[at])

    def _listed(self, positions: Sequence[int]) -> str:
        """The first few of these columns' names, for a message."""
        return first_few([brief(self.names[at]) for at in positions], _NAMES_SHOWN)


def _is_binary(value: object) -> bool:
    return isinstance(value, Picture | bytes) or hasattr(value, "dtype")
