"""Find the file that a manifest means, although it was written on another system."""

import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from contextlib import suppress
from functools import cached_property
from itertools import islice
from pathlib import Path
from urllib.parse import unquote

from ssmh.datasets.dataset import split_in
from ssmh.datasets.decoding import readable
from ssmh.datasets.folders.walking import Walk
from ssmh.errors import NotFound
from ssmh.items import PICTURE_SUFFIXES, Picture

PICTURE_NAME = re.compile(
    rf"[\w)](?:{'|'.join(map(re.escape, sorted(PICTURE_SUFFIXES)))})\b", re.IGNORECASE
)
ABOUT_PICTURES = re.compile(
    r"(?<![a-z])(?:annotations?|annos?|captions?|labels?|lists?|splits|meta(?:data)?|texts?|csv)"
    r"(?![a-z])",
    re.IGNORECASE,
)
"""In the name of a folder whose files describe pictures that are kept beside it."""
# These bound the search for pictures, in case a manifest lies at the top of a whole disk.
SEARCH_DEPTH, SEARCH_FOLDERS = 4, 20_000

_OF_PICTURES = re.compile(r"image|img|photo|picture|pics|jpe?g", re.IGNORECASE)
_ROOT = re.compile(r"[A-Za-z]:/|/")
_FILE_URL = re.compile(r"^file:(?://(?:localhost)?(?=/))?", re.IGNORECASE)
_URL = re.compile(r"(?!file:)[a-z][a-z0-9]+://", re.IGNORECASE)

PictureIndex = dict[str, list[str]]
"""The paths of the pictures below a folder, by `_key`."""


class Locator:
    """Finds the picture files that one manifest names.

    A name that is not found gives a path that does not exist, so that only its own item fails
    later.
    """

    def __init__(
        self,
        manifest: Path,
        image_root: str | None,
        note: Callable[[str, str], None],
        indexes: dict[Path, PictureIndex],
    ) -> None:
        self._manifest, self._note, self._indexes = manifest.absolute(), note, indexes
        self._is_rooted = bool(image_root)
        self._folder = self._manifest.parent
        if image_root:
            self._folder = _image_root(image_root, self._folder)
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._last: tuple[object, Picture] = (None, Picture(b""))
        self._found_in: set[str] = set()

    def picture(self, written: str, where: str, hints: Sequence[str] = ()) -> Picture:
        """Return the picture that `find` locates, named after the manifest's row at `where`."""
        if self._last[0] != (written, hints):  # A picture's rows mostly follow each other.
            path = self.find(written, where, hints)
            self._last = (written, hints), Picture(path, f"{written} ({where})")
        return self._last[1]

    def has(self, written: str) -> bool:
        """Whether a file, or a picture nearby, has this name or id. Nothing is reported."""
        name = _native(written)
        return os.path.isfile(f"{self._folder}/{name}") or bool(self._same_named(name))  # noqa: PTH113

    def find(self, written: str, where: str, hints: Sequence[str] = ()) -> Path:
        """Return the file for a name as it is `written` in the manifest.

        The name is tried as it stands, then as Windows or a URL would write it, then by its ending,
        and last among the pictures nearby. `hints` are the row's split and then its labels, which
        choose among pictures of the same name.
        """
        name = _native(written)
        # Once pictures have turned out to lie elsewhere, a name of one of them needs no more steps.
        is_bare = self._found_in and "/" not in name and is_picture_name(name)
        if is_bare and len(paths := self._same_named(name)) == 1:
            return Path(paths[0])
        path = os.path.join(self._folder, name)  # noqa: PTH118
        if os.path.lexists(path) and (is_picture_name(name) or not os.path.isdir(path)):  # noqa: PTH112
            return Path(path)
        if _URL.match(name):
            self._note(where, "Addresses are never fetched. Download the pictures and list files.")
            return Path(path)
        name = name.strip().replace("\\", "/")
        if _FILE_URL.match(name):
            name = unquote(_FILE_URL.sub("", name))
        if (found := self._match(os.path.expanduser(name))) and not found.is_dir():  # noqa: PTH111
            return found
        endings = [name]
        if _ROOT.match(name):
            parts = name.strip("/").split("/")[-32:]
            endings = ["/".join(parts[start:]) for start in range(len(parts))]
            if found := next(filter(None, map(self._match, endings)), None):
                self._note(where, "Paths from another computer were found by how they end.")
                return found
        elif self._is_rooted and "/" in name:  # The root may be the folder that the name starts in.
            endings.append(name.partition(f"{self._folder.name}/")[2] or name)
        for ending in endings:
            if paths := self._same_named(ending):
                return self._choose(paths, written, where, hints) or self._folder / name
        return self._folder / name

    def _match(self, name: str) -> Path | None:
        """The one file with this name but for letter case and the composition of accents."""
        path = self._folder
        if "/" not in name and loose_name(name) not in self._listing(path):
            return None
        for part in Path(name).parts:
            if not os.path.lexists(path / part):
                alike = self._listing(path).get(loose_name(part), [])
                composed = unicodedata.normalize("NFC", part)
                alike = [n for n in alike if unicodedata.normalize("NFC", n) == composed] or alike
                if len(alike) != 1:
                    return None
                part = alike[0]
            path /= part
        return path

    def _listing(self, folder: Path) -> dict[str, list[str]]:
        if folder not in self._listings:
            listing = self._listings[folder] = {}
            with suppress(OSError):
                for name in os.listdir(folder):  # noqa: PTH208
                    listing.setdefault(loose_name(name), []).append(name)
        return self._listings[folder]

    def _same_named(self, name: str) -> list[str]:
        """The pictures nearby whose paths end in this name, or in this id and any suffix."""
        name = loose_name(name.replace("\\", "/")).removeprefix("./")
        if name.endswith(".0") and name[:-2].isdigit():  # pandas writes the id 42 as 42.0.
            name = name[:-2]
        has_suffix = is_picture_name(name)
        stem = name.rpartition(".")[0] if has_suffix else name
        paths = self._nearby.get(_key(stem.rpartition("/")[2]), [])
        if has_suffix:
            return [path for path in paths if loose_name(path).endswith(f"/{name}")]
        exact = [path for path in paths if loose_name(path).rpartition(".")[0].endswith(f"/{name}")]
        return exact or (paths if name.isdigit() else [])  # The id 42 is 000042.jpg too.

    @cached_property
    def _nearby(self) -> PictureIndex:
        """The pictures below the folder or, if there are none, those beside it."""
        if (below := self._index(self._folder)) or self._is_rooted:
            return below
        folder = Path(os.path.normpath(self._folder))
        if ABOUT_PICTURES.search(folder.name):
            return self._index(folder.parent)
        beside: PictureIndex = {}
        for names in self._listing(folder.parent).values():
            if _OF_PICTURES.match(names[0]):
                for key, paths in self._index(folder.parent / names[0]).items():
                    beside.setdefault(key, []).extend(paths)
        return beside

    def _index(self, top: Path) -> PictureIndex:
        if top not in self._indexes:
            index = self._indexes[top] = {}
            for folder in islice(Walk(str(top), depth=SEARCH_DEPTH), SEARCH_FOLDERS):
                for entry in folder.files:
                    if is_picture_name(entry.name):
                        stem = loose_name(entry.name).rpartition(".")[0]
                        index.setdefault(_key(stem), []).append(entry.path)
        return self._indexes[top]

    def _choose(
        self, paths: list[str], written: str, where: str, hints: Sequence[str]
    ) -> Path | None:
        if len(paths) > 1:
            paths = self._likeliest(sorted(paths), hints)
        kind = "doubt" if len(paths) > 1 else paths[0].rpartition("/")[0]
        if len(paths) > 1 and kind not in self._found_in:
            self._note(
                where,
                f"{written} could be {self._shown(paths[0])} or {self._shown(paths[1])}, so such "
                "names were not followed. Name the folder with --image-root, or list whole paths.",
            )
        elif not self._found_in and not self._is_rooted and kind != str(self._folder):
            self._note(
                where,
                f"Pictures were found by their names, as {self._shown(paths[0])} was. "
                "If they are elsewhere, name the folder with --image-root.",
            )
        self._found_in.add(kind)
        return Path(paths[0]) if len(paths) == 1 else None

    def _likeliest(self, paths: list[str], hints: Sequence[str]) -> list[str]:
        stem, named = self._manifest.stem.lower(), {hint.lower() for hint in hints[1:]}
        split = split_in(hints[0] if hints else "") or split_in(stem)
        folders = {path: self._shown(path).lower().split("/")[:-1] for path in paths}
        tests: tuple[Callable[[str], bool], ...] = (
            lambda folder: bool(split_in(folder)) and folder in stem,
            lambda folder: bool(split) and split_in(folder) == split,
            named.__contains__,
        )
        for test in tests:
            paths = [path for path in paths if any(map(test, folders[path]))] or paths
        paths = [path for path in paths if not folders[path]] or paths
        # An archive that was unpacked twice has its folder again inside itself.
        if len({tuple(dict.fromkeys(folders[path])) for path in paths}) == 1:
            depth = min(len(folders[path]) for path in paths)
            return [path for path in paths if len(folders[path]) == depth]
        return paths

    def _shown(self, path: str) -> str:
        return readable(os.path.relpath(path, self._folder))


def is_picture_name(name: str) -> bool:
    """Whether a name ends in the suffix of a picture format."""
    return name[name.rfind(".") :].lower() in PICTURE_SUFFIXES


def loose_name(name: str) -> str:
    """A file name as macOS and Windows compare it."""
    return name.lower() if name.isascii() else unicodedata.normalize("NFC", name).casefold()


def _native(written: str) -> str:
    """Convert a name by way of bytes, so that a UTF-8 one is found under an ASCII locale too."""
    if written.isascii():
        return written.replace("\0", "")
    return os.fsdecode(written.replace("\0", "").encode(errors="replace"))


def _key(stem: str) -> str:
    return stem.lstrip("0") if stem.isdigit() else stem


def _image_root(given: str, beside: Path) -> Path:
    for folder in (Path(given), beside / given):
        if folder.is_dir():
            return Path(os.path.normpath(folder.absolute()))
    raise NotFound("missing_folder", f"--image-root {given} is not a folder. Check the path.")
