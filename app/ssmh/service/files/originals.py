"""The files that pictures came from: showing them, and reading them again for other features."""

import io
import logging
import os
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO

from ssmh.errors import Conflict, NotFound, SSMHError, brief
from ssmh.features.pictures import media
from ssmh.features.pictures.decoding import decode, format_of
from ssmh.files import sha256, write_atomically
from ssmh.index import ItemIndex
from ssmh.index.records import thumbnail_of
from ssmh.items import RAW, Form, Input, Item, Original, Picture, Vector, split_jpegs
from ssmh.models import Model
from ssmh.progress import Progress, silent
from ssmh.settings import Settings

logger = logging.getLogger(__name__)

JPEG_SIDE = 1536
"""A converted picture is shrunk by a whole factor that leaves its shorter side at least this long,
which fills most screens."""
UPLOADED = "uploaded"  # The stamp of an original that is kept in `uploads_folder`.
UPLOADS_LOCK = ".lock"  # Held from finding a picture's items until its file is written or removed.
DIGEST = re.compile(r"[0-9a-f]{64}")  # The name of a kept file.
_BLOCK = 64  # Pictures that are read between two reports of progress.


def with_file(item: Item, file: Original) -> Item:
    """Give the item its original, and tell its picture the digest, so that it is hashed once."""
    known = {
        modality: replace(given, digest=bytes.fromhex(file.digest))
        for modality, given in item.inputs.items()
        if isinstance(given, Picture) and given.source == Path(file.path)
    }
    return replace(item, inputs=item.inputs | known, original=file)


def uploads_folder(settings: Settings) -> Path:
    """Return the folder of the uploaded pictures that are kept. Milvus replicas share it."""
    shared = settings.model_store / f".originals-{settings.milvus_collection}"
    return shared if settings.milvus_uri else settings.data_dir / "originals"


def kept_uploads(folder: Path) -> dict[str, Path]:
    """List a folder's uploaded pictures by digest."""
    return {path.name: path for path in folder.glob("*") if DIGEST.fullmatch(path.name)}


def copy_uploads(folder: Path, settings: Settings) -> None:
    """Copy a folder's uploaded pictures into a collection."""
    for digest, path in kept_uploads(folder).items():
        write_atomically(uploads_folder(settings) / digest, path.read_bytes())


def located(item: Item, settings: Settings) -> Original | None:
    """Return the item's original. An upload's place is not stored, since data folders move."""
    if (file := item.original) and file.stamp == UPLOADED:
        folder = uploads_folder(settings).resolve()
        return file._replace(path=str(folder / file.digest), folder=str(folder))
    return file


def check_upload(path: Path) -> None:
    """Refuse a kept file whose content no longer has the digest that names it."""
    if sha256(path) != path.name:
        message = f"The uploaded picture {path} is damaged. Upload it again, or restore a backup."
        raise Conflict("damaged_store", message)


def is_unchanged(file: Original) -> bool:
    """Whether the file is still at its path with the same content. This reads all of it."""
    try:
        return Path(file.path).is_file() and media.digest_of(Path(file.path)) == file.digest
    except OSError:
        return False


def is_served(item: Item) -> bool:
    """Whether the item's file may be served, which needs it to be synced or uploaded."""
    return bool(item.original and item.original.stamp)


def open_original(item: Item, settings: Settings, *, as_jpeg: bool) -> tuple[IO[bytes], str]:
    """Open the item's picture, if it was synced or uploaded, and give its media type."""
    if not (file := located(item, settings)) or not is_served(item):
        raise _no_original(item, "it did not come from a synced folder. Run `ssmh sync FOLDER`")
    path = Path(os.path.realpath(file.path))
    if not path.is_relative_to(file.folder):
        raise _no_original(item, "its file is a link that leads out of the synced folder")
    try:
        if file.stamp == UPLOADED:
            check_upload(path)
        # Whatever has taken the file's place since, such as a link or a pipe, is not read.
        opened = os.fdopen(os.open(path, os.O_RDONLY | os.O_NOFOLLOW | os.O_NONBLOCK), "rb")
    except OSError as error:
        raise _no_original(item, f"its file cannot be read ({error.strerror})") from None
    if (kind := media.kind_of(file.path)) and path.is_file():
        if as_jpeg:
            with opened:
                return media.read(opened, kind, item.id, JPEG_SIDE).first, "image/jpeg"
        if kind == RAW:
            return opened, f"image/x-{file.path.rpartition('.')[2].lower()}"
        if container := media.container_of(opened):
            return opened, container[1]
    try:
        kind = format_of(opened, item.id)
    except (SSMHError, OSError):
        opened.close()
        raise _no_original(item, "its file is no longer a picture") from None
    if not as_jpeg:
        return opened, f"image/{kind.lower()}"
    with opened:
        image = decode(opened, item.id, side=JPEG_SIDE, max_pixels=settings.max_pixels)
    image.save(converted := io.BytesIO(), "JPEG", quality=90)
    converted.seek(0)
    return converted, "image/jpeg"


@dataclass
class FeatureRenewer:
    """Extracts stored pictures' features again, where `model` takes others than they have."""

    index: ItemIndex
    model: Model
    settings: Settings
    progress: Progress = silent
    total: int = 0
    done: int = 0

    def renewal(self, form: Form) -> Form:
        """Return the form that an input of this form has after `renew`."""
        featurizer = self.model.featurizers.get(form.modality)
        if form.origin and featurizer and featurizer.origin and featurizer.misfit(form):
            return Form(form.modality, "features", featurizer.width, featurizer.origin)
        return form

    def obstacle(self) -> str | None:
        """Say why the pictures cannot be read again, or return None if they can.

        Up to half of them may lack their files, and are then read from their thumbnails.
        """
        stale = lost = 0
        for item in self.index.scan(thumbnails=True):
            for _, vector in self._stale(item):
                stale += 1
                if not ((file := located(item, self.settings)) and Path(file.path).is_file()):
                    lost += 1
                    if not vector.thumbnail:
                        return f"Item {brief(item.id)} has neither a file nor a thumbnail."
        if 2 * lost > stale:
            return f"The files of {lost:,} of the {stale:,} pictures are not known, or not there."
        return None

    def renew(self, items: Sequence[Item]) -> None:
        """Replace the items' outdated features in place."""
        stale = [(item, *each) for item in items for each in self._stale(item)]
        for start in range(0, len(stale), _BLOCK):
            block = stale[start : start + _BLOCK]
            for modality in {name for _, name, _ in block}:
                self._renew([item for item, name, _ in block if name == modality], modality)
            self.done += len(block)
            self.progress("Reading pictures", self.done, max(self.total, self.done))

    def _renew(self, items: list[Item], modality: str) -> None:
        featurizer = self.model.featurizers[modality]
        files = {item.id: picture for item in items if (picture := _file_of(item, self.settings))}
        made = dict(zip(files, featurizer.prepare(list(files.values())), strict=True))
        for item in items:
            vector: Input | SSMHError | None = made.get(item.id)
            if not isinstance(vector, Vector):
                logger.warning("Item %s has no file to read, so its thumbnail is.", brief(item.id))
                jpeg = thumbnail_of(item) or self.index.thumbnail(item.id)
                stills = featurizer.prepare(list(map(Picture, split_jpegs(jpeg or b""))))
                vector, read = stills[0], [each for each in stills if isinstance(each, Vector)]
                if (video := item.video()) and len(read) == len(video[1].at):
                    vector = Vector.of_frames(video[1].at, read)
            if isinstance(vector, Vector):
                item.inputs[modality] = replace(vector, thumbnail=thumbnail_of(item))
            elif item.trashed or self.index.get(item.id):
                raise Conflict(
                    "incompatible_model",
                    f"Item {brief(item.id)} has no picture to read again. Index or delete it.",
                )
            else:  # It was deleted meanwhile.
                del item.inputs[modality]

    def _stale(self, item: Item) -> list[tuple[str, Vector]]:
        return [
            (form.modality, given)
            for form, given in zip(item.forms(), item.inputs.values(), strict=True)
            if isinstance(given, Vector) and self.renewal(form) != form
        ]


def _file_of(item: Item, settings: Settings) -> Picture | None:
    """Return the item's file, unless it has changed and so may show another picture by now."""
    if (file := located(item, settings)) and is_unchanged(file):
        return Picture(Path(file.path), item.id, bytes.fromhex(file.digest))
    return None


def _no_original(item: Item, cause: str) -> NotFound:
    return NotFound("no_original", f"Item {brief(item.id)} has no original to show: {cause}.")
