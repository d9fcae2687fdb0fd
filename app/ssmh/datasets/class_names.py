"""The names of classes that a data set only numbers, from the file that lists them."""

import csv
import re
from collections.abc import Sequence
from contextlib import suppress
from functools import cached_property
from pathlib import Path
from typing import Any

from ssmh.datasets.dataset import Problem, tidy_labels
from ssmh.datasets.decoding import file_name, filled_lines, read_text, split_lines
from ssmh.datasets.manifest import Manifest
from ssmh.datasets.tables.columns import is_on
from ssmh.errors import Malformed
from ssmh.items import tidy_label

LISTS = ("label_names.txt", "class_names.txt", "classes.txt", "categories.list")
CLASS_FILE = re.compile(
    "|".join((*map(re.escape, LISTS), r".*\.(?:ya?ml|names)", r"_darknet\.labels")), re.IGNORECASE
)
_MAX_BYTES = 4 << 20  # A larger file is something other than a list of classes.


def read_class_names(path: Path, encoding: str | None, problems: list[Problem]) -> dict[int, str]:
    """Read class names by their numbers from 0: one name a line, or YOLO's YAML `names`."""
    if not path.is_file() or path.stat().st_size > _MAX_BYTES:
        return {}
    text = read_text(path, encoding, problems)
    names: Any = filled_lines(text)
    if path.suffix.lower() in (".yaml", ".yml"):
        import yaml

        try:
            # This loader builds only strings, lists and mappings, so the class `no` stays a word.
            document = yaml.load(text, yaml.BaseLoader)
        except (yaml.YAMLError, RecursionError) as error:
            cause = " ".join(str(error).split())[:200]
            raise Malformed(
                "unreadable_file", f"{file_name(path)} is not valid YAML ({cause}). Correct it."
            ) from None
        names = document.get("names") if isinstance(document, dict) else None
    pairs = enumerate(names) if isinstance(names, list) else ()
    if isinstance(names, dict):
        pairs = ((int(k), v) for k, v in names.items() if k.isdecimal() and len(k) < 10)  # type: ignore[assignment]
    return {number: tidy_label(name) for number, name in pairs if isinstance(name, str)}


def listed_classes(folder: Path, encoding: str | None, problems: list[Problem]) -> list[str]:
    """The names in a folder's list of classes, if it has one."""
    lists = (read_class_names(folder / name, encoding, problems) for name in LISTS)
    return list(next(filter(None, lists), {}).values())


class ClassNames:
    """The class names listed beside a manifest. No file is read until a name is needed."""

    def __init__(self, manifest: Manifest) -> None:
        self._manifest, self._folder = manifest, manifest.path.parent

    @cached_property
    def listed(self) -> list[str]:
        """The names in the order of their numbers; empty if the folder lists none."""
        return listed_classes(
            self._folder, self._manifest.options.encoding, self._manifest.problems
        )

    def of_bits(self, bits: Sequence[Any]) -> tuple[str, ...]:
        """The classes whose bits are set. Unless all have names, they are numbered from 1."""
        names = self.listed if len(self.listed) == len(bits) else ()
        return tidy_labels(
            names[at] if names else str(at + 1) for at, bit in enumerate(bits) if is_on(bit)
        )

    def of_code(self, label: str) -> str:
        """The name for an Open Images code such as `/m/01g317`. Other labels pass unchanged."""
        return self._descriptions.get(label, label) if label.startswith(("/m/", "/g/")) else label

    @cached_property
    def _descriptions(self) -> dict[str, str]:
        manifest, names = self._manifest, dict[str, str]()
        for path in sorted(self._folder.glob("*class*.csv")):
            with suppress(csv.Error):
                lines = split_lines(read_text(path, manifest.options.encoding, manifest.problems))
                names |= {row[0]: row[1] for row in csv.reader(lines) if len(row) == 2}
                manifest.used.add(path)
        return names
