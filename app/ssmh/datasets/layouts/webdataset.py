"""WebDataset tars, as img2dataset writes them: the files that share a name make one item."""

import bz2
import gzip
import lzma
import tarfile
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import IO, Any

from ssmh.datasets.containers import MAX_MEMBER_BYTES, Span, check_expansion, reading_as
from ssmh.datasets.dataset import ReadOptions
from ssmh.datasets.decoding import decode_text, readable
from ssmh.datasets.folders.locating import is_picture_name
from ssmh.datasets.folders.walking import is_hidden
from ssmh.datasets.manifest import Manifest
from ssmh.datasets.photos.folder_names import read_folder_names
from ssmh.datasets.photos.sidecars import MAX_SIDECAR_BYTES, captions_in_text
from ssmh.datasets.tables.columns import CAPTION, FILE, LABELS, TAGS, find_roles
from ssmh.datasets.tables.rows import Record, Records
from ssmh.errors import InvalidInput, Malformed, TooLarge, brief
from ssmh.item_json import parse_json
from ssmh.items import Picture

TAR_SUFFIXES = (".tar", ".tar.gz", ".tgz", ".tar.bz2", ".tar.xz")

_OPENERS: dict[bytes, Callable[[Path], Any]] = {
    b"\x1f\x8b\x08": gzip.open,
    b"BZh": bz2.open,
    b"\xfd7z": lzma.open,
}
_ROLES = {"txt": CAPTION, "text": CAPTION, "caption": CAPTION, "cls": LABELS, "tags": TAGS}
_PICTURE = "__picture__"


def sample_records(manifest: Manifest) -> Records:
    """Yield a record for each picture, with the words of the files that share its name.

    A shard's words are held until its end, since a sample's files need not be adjacent.
    """
    source, options, samples = manifest.name, manifest.options, dict[str, Record]()
    for name, content in _members(manifest):
        key, ending = _parts(name)
        if isinstance(content, Picture):
            key = name if _PICTURE in samples.get(key, ()) else key
            samples.setdefault(key, {})[_PICTURE] = content
            continue
        try:
            text = decode_text(content, f"{source}, {name},", options.encoding, manifest.problems)
            value = parse_json(text.encode(errors="replace"), "It") if ending == "json" else text
            samples.setdefault(key, {})[ending] = value
        except Malformed as error:
            manifest.skip(f"{source}, {name}", error)
    if not any(_PICTURE in sample for sample in samples.values()):
        raise InvalidInput(
            "no_items",
            f"{source} holds no picture. Archives inside an archive are not opened: unpack those.",
        )
    # By the format, a key ends at the first dot: `7.left.jpg` goes with `7.caption.txt`.
    pictured = {_short(key): sample for key, sample in samples.items() if _PICTURE in sample}
    for key in [key for key, sample in samples.items() if _PICTURE not in sample]:
        if _short(key) in pictured:
            pictured[_short(key)].update(samples[key])
        else:
            manifest.skip(f"{source}, {key}", "It has no picture.")
        del samples[key]
    classes = _folder_labels(samples, manifest)
    for number, (key, sample) in enumerate(samples.items(), 1):
        labels = classes.get(key[: key.rfind("/") + 1])
        yield number, {**_record(sample, options), **({LABELS: labels} if labels else {})}


def _folder_labels(samples: dict[str, Record], manifest: Manifest) -> dict[str, list[str]]:
    """Take labels from folder names, if the archive has several folders and only pictures."""
    folders, options = {key[: key.rfind("/") + 1] for key in samples}, manifest.options
    if len(folders) < 2 or options.without_labels or any(len(s) > 1 for s in samples.values()):
        return {}
    meanings, notes = read_folder_names(folders, all_labels=options.folder_labels)
    for note in notes:
        manifest.note("WebDataset", note)
    return {folder: list(meaning.labels) for folder, meaning in meanings.items()}


def _short(key: str) -> tuple[str, str]:
    folder, _, name = key.rpartition("/")
    return folder, name.partition(".")[0]


def _record(sample: Record, options: ReadOptions) -> Record:
    """Merge a sample's files. A text file overrides the JSON field of the same role."""
    record = dict(sample["json"]) if isinstance(sample.get("json"), dict) else {}
    names = list(record)
    roles = {role: names[at] for role, at in find_roles(names, options).items()}
    record.pop(roles.get(FILE), None)
    for ending, role in _ROLES.items():
        if text := sample.get(ending, "").strip():
            if role == CAPTION and options.text_key:
                record[ending] = text
            elif not (role == LABELS and options.label_key):
                record[roles.get(role, role)] = captions_in_text(text) if role == CAPTION else text
    return record | {_PICTURE: sample[_PICTURE]}


def _parts(name: str) -> tuple[str, str]:
    """A sample's key, and the kind of file: `a.jpg`, `a.txt` and `a.jpg.txt` belong together."""
    key, _, ending = name.rpartition(".")
    return key.rpartition(".")[0] if is_picture_name(key) else key, ending.lower()


def _members(manifest: Manifest) -> Iterator[tuple[str, Picture | bytes]]:
    path, source, size = manifest.path.absolute(), manifest.name, manifest.path.stat().st_size
    with path.open("rb") as file:
        opener = _OPENERS.get(file.read(3))
    with (
        reading_as("a tar archive", source),
        opener(path) if opener else path.open("rb") as file,
        tarfile.TarFile(fileobj=(guarded := _Guarded(file, source, size))) as archive,  # type: ignore[arg-type]
    ):
        while member := archive.next():
            archive.members.clear()  # type: ignore[attr-defined]
            name = readable(member.name).removeprefix("./")
            ending = _parts(name)[1]
            if member.size > MAX_MEMBER_BYTES:
                raise _too_large(source, brief(name), member.size, MAX_MEMBER_BYTES)
            if member.isdir() or any(p != ".." and is_hidden(p) for p in name.split("/")):
                continue
            is_words = ending in (*_ROLES, "json") and member.size <= MAX_SIDECAR_BYTES
            if not member.isfile() or member.issparse() or not (is_words or is_picture_name(name)):
                message = f"Its links, large sidecars and .{ending[:20]} files were left out."
                manifest.note(source, message)
            elif is_words:
                yield name, guarded.content(member)
            elif opener:
                yield name, manifest.spool.keep(guarded.content(member), name)
            else:
                yield name, Picture(Span(path, member.offset_data, member.size), name)
        if guarded.last != bytes(tarfile.BLOCKSIZE):  # It takes a damaged header for the end.
            raise EOFError("it stops before its end")


class _Guarded:
    """A file for `tarfile` that enforces the size limits, since it trusts any header's length."""

    def __init__(self, file: IO[bytes], source: str, size: int) -> None:
        self._file, self._source, self._size = file, source, size
        self.tell, self.last = file.tell, b""

    def read(self, count: int) -> bytes:
        if not 0 <= count <= MAX_SIDECAR_BYTES:
            raise _too_large(self._source, "a header", count, MAX_SIDECAR_BYTES)
        check_expansion(self._source, self._size, self.tell() + count)
        self.last = self._file.read(count)
        return self.last

    def seek(self, position: int) -> None:
        if position < self.tell():
            raise ValueError("a file has a negative size")
        check_expansion(self._source, self._size, position)
        self._file.seek(position)

    def content(self, member: tarfile.TarInfo) -> bytes:
        check_expansion(self._source, self._size, member.offset_data + member.size)
        self.seek(member.offset_data)
        return self._file.read(max(0, member.size))


def _too_large(source: str, what: str, size: int, limit: int) -> TooLarge:
    return TooLarge(
        "archive_too_large",
        f"{source} holds {what} of {size:,} bytes, and the limit is {limit >> 20} MiB. "
        "Unpack the archive and give its folder.",
    )
