"""Find the file that a manifest means, although it was written on another system."""

import os
import re
import unicodedata
from pathlib import Path
from urllib.parse import unquote

from ssmh.datasets.dataset import Problem
from ssmh.items import Picture

_WINDOWS_ROOT = re.compile(r"/?[A-Za-z]:/|//")
_FILE_URL = re.compile(r"^file:(?://(?:localhost)?(?=/))?", re.IGNORECASE)
_URL = re.compile(r"(?!file:)[a-z][a-z0-9]+://", re.IGNORECASE)


class Locator:
    """Resolves names against a manifest's folder. What is not found fails later, alone."""

    def __init__(self, folder: Path, problems: list[Problem]) -> None:
        self._folder = folder.absolute()
        self._problems = problems
        self._listings: dict[Path, dict[str, list[str]]] = {}
        self._noted: set[str] = set()

    def picture(self, written: str, where: str) -> Picture:
        return Picture(self.find(written, where), f"{written} ({where})")

    def find(self, written: str, where: str) -> Path:
        # By way of bytes, so that a UTF-8 name is found under an ASCII locale too.
        name = os.fsdecode(written.replace("\0", "").encode(errors="replace"))
        path = self._folder / name
        if os.path.lexists(path):
            return path
        if _URL.match(name):
            self._note(where, "Addresses are never fetched. Download the pictures and list files.")
            return path
        name = name.replace("\\", "/")
        if _FILE_URL.match(name):
            name = unquote(_FILE_URL.sub("", name))
        if found := self._match(os.path.expanduser(name)):  # noqa: PTH111
            return found
        if _WINDOWS_ROOT.match(name):
            parts = name.strip("/").split("/")[-32:]
            for start in range(1, len(parts)):
                if found := self._match("/".join(parts[start:])):
                    self._note(where, "Paths from a Windows drive were found beside the manifest.")
                    return found
        return self._folder / name

    def _match(self, name: str) -> Path | None:
        """The one file with this name but for letter case and the composition of accents."""
        path = self._folder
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
            try:
                for entry in folder.iterdir():
                    listing.setdefault(loose_name(entry.name), []).append(entry.name)
            except OSError:
                pass
        return self._listings[folder]

    def _note(self, where: str, message: str) -> None:
        if message not in self._noted:
            self._noted.add(message)
            self._problems.append(Problem(where, message))


def loose_name(name: str) -> str:
    """A file name as macOS and Windows compare it."""
    return unicodedata.normalize("NFC", name).casefold()
