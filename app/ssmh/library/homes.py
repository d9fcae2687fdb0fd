"""Remembering where each folder's items are kept, so that ssmh finds them wherever it starts."""

import json
import os
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple

from ssmh.errors import Conflict, NotFound
from ssmh.files import write_atomically
from ssmh.index.local import DATABASE_NAME
from ssmh.locks import locked
from ssmh.settings import Settings


class Home(NamedTuple):
    """The real paths of a collection's two folders, under the names of their settings."""

    data_dir: Path
    model_store: Path

    @property
    def exists(self) -> bool:
        """Whether its items are still there."""
        return os.path.exists(self.data_dir / DATABASE_NAME)  # noqa: PTH110 (never raises)


def homes_file() -> Path:
    """The file that lists this user's folders and their homes."""
    state = Path(os.environ.get("XDG_STATE_HOME") or Path("~/.local/state")).expanduser()
    return state / "ssmh" / "libraries.json"


def remembered() -> dict[Path, Home]:
    """Read the homes, by the real paths of their folders."""
    try:
        listed = json.loads(homes_file().read_bytes())
        return {
            Path(folder): Home(Path(home["data_dir"]), Path(home["model_store"]))
            for folder, home in listed.items()
        }
    except (FileNotFoundError, NotADirectoryError, PermissionError, RuntimeError):
        return {}
    except (ValueError, TypeError, KeyError, AttributeError):
        raise Conflict(
            "damaged_store",
            f"{homes_file()}, which lists where each folder's items are kept, is damaged. Delete "
            "it, and start ssmh once for each folder with --data-dir and --model-store.",
        ) from None


def is_placed(settings: Settings) -> bool:
    """Whether a flag, a variable or a `data/` in the working directory names the collection.

    A `data/` that holds only other programs' files does not.
    """
    if settings.milvus_uri or "data_dir" in settings.model_fields_set:
        return True
    here = _home(settings)
    return here.exists or (here.data_dir.is_dir() and not any(here.data_dir.iterdir()))


def at_home(settings: Settings, folder: Path | None) -> Settings:
    """Fill in the places that the settings leave open, from what is remembered."""
    given = settings.model_fields_set
    if not is_placed(settings):
        if not folder or not (home := _home_of(folder.resolve())):
            return settings
        return settings.model_copy(
            update={name: path for name, path in home._asdict().items() if name not in given}
        )
    if "model_store" not in given and not settings.model_store.exists():
        with suppress(Conflict):
            for home in remembered().values():
                if _is_same(home.data_dir, settings.data_dir) and home.model_store.exists():
                    return settings.model_copy(update={"model_store": home.model_store})
    return settings


def remember(settings: Settings, folder: Path) -> Home:
    """Make this collection the folder's home, unless it has one that still exists. Returns it."""
    own, path = _home(settings), homes_file()
    with locked(path.with_suffix(".lock")):
        homes = remembered()
        folder = next((each for each in homes if _is_same(each, folder)), folder.resolve())
        old = homes.get(folder, own)
        if old.exists and not _is_same(old.data_dir, own.data_dir):
            return old
        # The other folders of a home that has moved go with it.
        now = {each: own if home == old else home for each, home in homes.items()} | {folder: own}
        if now != homes:
            listed = {str(each): home._asdict() for each, home in now.items()}
            write_atomically(path, json.dumps(listed, indent=2, default=str).encode())
    return own


def _home(settings: Settings) -> Home:
    return Home(settings.data_dir.resolve(), settings.model_store.resolve())


def _home_of(folder: Path) -> Home | None:
    """Find the home of the folder, or else of its nearest parent, or else of its subfolders."""
    homes = remembered()
    above = [each for up in (folder, *folder.parents) for each in homes if _is_same(each, up)]
    below = [each for each in homes if any(_is_same(folder, up) for up in each.parents)]
    related = above[:1] or [each for each in below if homes[each].exists] or below[:1]
    if len({homes[each].data_dir for each in related}) > 1:
        listed = "; ".join(f"{each} in {homes[each].data_dir}" for each in related)
        raise Conflict(
            "several_libraries",
            f"{folder} holds folders whose items are kept apart: {listed}. Choose the one to go on "
            "with by --data-dir. The others keep their edits to themselves.",
        )
    if related and not (home := homes[related[0]]).exists:
        raise NotFound(
            "missing_library",
            f"The items and edits of {related[0]} were kept in {home.data_dir}, and are no longer "
            "there. Mount its disk, or name its new place once with --data-dir and --model-store. "
            "To start afresh without the edits, name new places with those flags.",
        )
    return homes[related[0]] if related else None


def _is_same(first: Path, second: Path) -> bool:
    """Resolving misses a second mount, and another case where the file system ignores it."""
    with suppress(OSError):
        return first.samefile(second)
    return first == second
