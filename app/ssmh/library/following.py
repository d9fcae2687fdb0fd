"""Following a folder, in a process of its own, so that reading pictures never holds up a search."""

import json
import logging.config
import os
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import asdict
from typing import Any

from ssmh.datasets import Problem, ReadOptions
from ssmh.errors import SSMHError, StorageFull, Unavailable
from ssmh.features.choosing import check_extractor
from ssmh.features.networks.loading import Lazy
from ssmh.files import explain, remove, write_atomically
from ssmh.library.first_model import BEST_FIRST, Choice, choose_features, train_first
from ssmh.library.listing import Library, own_folders
from ssmh.library.passes import PASSES, later_steps
from ssmh.library.status import StatusWriter, sort_out
from ssmh.library.syncing import Sync, check_takes_pictures
from ssmh.library.watching import watch
from ssmh.progress import hearing_downloads
from ssmh.service import Catalog
from ssmh.service.supervision import worker
from ssmh.service.supervision.background import trim_memory
from ssmh.service.supervision.retraining import Retraining
from ssmh.settings import Settings

logger = logging.getLogger("ssmh.library")

QUIET_SECONDS = 1.0
"""A file is read once nothing has written to it for this long, so copies can end."""
TICK_SECONDS, BACK_OFF_SECONDS, RETRY_FAILED_SECONDS = 2, 10, 3600
"""The pauses between looks at the active model, after a failed scan, and before an unreadable file
that has not changed, or a network that did not load, is tried again."""
SCAN_SHARE = 0.1  # While no change is reported, scans take at most this share of the time.
PROBLEMS_SHOWN = 20  # In the log and the status, so that a bad folder floods neither.
RESERVE_BYTES = 1 << 20  # Kept in the data folder, since opening a store needs a little room.
_EMPTY = "The folder holds no picture. Is its disk mounted?"
_TRIED_AGAIN = "It is tried again, and the service's log has the details."


def check_start(settings: Settings, image_features: str | None) -> None:
    """Raise now, in the terminal, the errors that the following process could only log."""
    if image_features:
        check_extractor(image_features, settings)
    reserve = settings.data_dir / "reserve"
    try:
        catalog = Catalog(settings)
    except StorageFull:
        remove(reserve)
        catalog = Catalog(settings)
    with catalog, suppress(Unavailable):
        with suppress(StorageFull, OSError):
            if not reserve.exists():  # Random, or a disk that compresses would keep no room.
                write_atomically(reserve, os.urandom(RESERVE_BYTES))
        catalog.check_files()
        check_takes_pictures(catalog.model())


@contextmanager
def following(
    settings: Settings, library: Library, image_features: str | None, log_config: dict[str, Any]
) -> Iterator[None]:
    """Keep a process running that follows `settings.library`, and start another if it dies."""
    arguments = [library.prefix, asdict(library.options), image_features, log_config]
    stop = threading.Event()
    StatusWriter(settings).update()

    def supervise() -> None:
        trouble = None
        while not stop.is_set():
            started = time.monotonic()
            try:
                process = worker.spawn(settings, __name__, json.dumps([*arguments, trouble]))
            except OSError as error:
                cause = f"could not start ({error.strerror})"
            else:
                while process.poll() is None and not stop.wait(0.2):
                    pass
                process.kill()
                process.communicate()
                code = process.returncode
                cause = "was killed, perhaps for want of memory" if code < 0 else "failed"
            is_again = trouble and time.monotonic() < started + BACK_OFF_SECONDS
            if not stop.is_set():
                trouble = f"The process that follows the folder {cause}. {_TRIED_AGAIN}"
                logger.warning("%s", trouble)
                StatusWriter(settings, trouble).update(stage="")
            stop.wait(BACK_OFF_SECONDS if is_again else TICK_SECONDS)

    thread = threading.Thread(target=supervise, daemon=True)
    thread.start()
    try:
        yield
    finally:
        stop.set()
        thread.join()


class Follower:
    """Keeps a catalog in line with a folder: trains, syncs, and runs the later passes."""

    def __init__(
        self,
        catalog: Catalog,
        library: Library,
        image_features: str | None,
        trouble: str | None = None,
    ) -> None:
        """`trouble` is what ended the last follower. It shows until a sync has succeeded."""
        self._catalog, self._library, self._asked = catalog, library, image_features
        self.report, self._retraining = StatusWriter(catalog.settings, trouble), Retraining(catalog)
        self._changed = watch(library.folder, own_folders(catalog.settings))
        self._failed: dict[str, tuple[str, float, str]] = {}  # The stamp, the time and the reason.
        self._logged: set[str] = set()
        self._first: Choice | None = None  # The features of the first model, until it is trained.
        self._read = 0  # Files read in earlier passes that a change cut short.
        self._choose_after, self._checked, self._is_repeat = 0.0, "", False
        self._later: Iterator[tuple[str, int, int]] | None = None  # The passes that are under way.
        self._is_synced, self._passed_size = False, -1  # The items when they last began.
        self._of_sync: list[Problem] = []
        self._of_passes: list[Problem] = []

    def run(self) -> None:
        """Sync whenever the folder or the model changes or a scan is due. This never returns."""
        due, served = 0.0, None
        while True:
            try:
                version = self._catalog.active_version()
                if self._changed.is_set() or time.monotonic() >= due or version != served:
                    self._changed.clear()
                    served, self._is_synced, self._passed_size = version, False, -1
                    pause = (
                        self._sync() if self._has_model() else self._catalog.settings.scan_seconds
                    )
                    due = time.monotonic() + pause
                if self._catalog.active_version() and due > time.monotonic() + QUIET_SECONDS:
                    self._retraining.consider(is_reading=False)
                self.report.update()  # In case the disk had no room for it.
                if self._is_synced and self._go_on(min(due, time.monotonic() + TICK_SECONDS)):
                    continue
            except Exception as error:
                message = str(explain(error) if isinstance(error, OSError) else error)
                if not isinstance(error, SSMHError | OSError):
                    message = f"Reading the folder failed ({type(error).__name__}). {_TRIED_AGAIN}"
                    if message not in self._logged:
                        logger.exception("Reading the folder failed.")
                self._log_once(message)
                self._is_synced = False
                self.report.update(stage="", error=message)
                due = time.monotonic() + min(BACK_OFF_SECONDS, self._catalog.settings.scan_seconds)
            self._changed.wait(min(TICK_SECONDS, max(due - time.monotonic(), 0)))

    def _choose(self) -> Choice:
        """Load the features that were asked for or else the best, and tell if they stand in."""
        choice = choose_features(self._asked, self._catalog.settings, self.report)
        self._choose_after, notice = time.monotonic() + RETRY_FAILED_SECONDS, None
        if choice.setback:
            self._retraining.note_stand_in(choice.name)
            notice = (
                f"Simpler picture features stand in, and {BEST_FIRST[0]} is tried again every hour "
                f"and at each start. {choice.setback}"
            )
            self._log_once(notice)
        self.report.update(notice=notice)
        return choice

    def _improve_features(self) -> None:
        """Switch to the features that were asked for, or to better ones than a stand-in."""
        if self._asked or not self._retraining.has_stand_in:
            self._retraining.note_stand_in(None)
            self.report.update(notice=None)
            if self._asked:
                self._retraining.change_features(self._asked)
            self._asked = None
        elif time.monotonic() > self._choose_after:
            name, active = self._choose().name, self._catalog.model().options.features
            if BEST_FIRST.index(name) < BEST_FIRST.index(active.image_features):
                self._retraining.change_features(name)

    def _has_model(self) -> bool:
        catalog = self._catalog
        if catalog.active_version() is None:
            library = self._library.check(catalog.settings)
            self._first = self._first or self._choose()
            self._announce(self._first.name)
            model = train_first(library, self._first, catalog.settings, self.report)
            if model is None:
                self.report.update(
                    stage="Waiting for the first picture", done=0, total=0, error=None
                )
                return False
            catalog.models.save(model)
            self._first = None  # The stored model loads its own network.
        model = catalog.model()
        check_takes_pictures(model)
        self._announce(model.options.features.image_features)
        if self._checked != model.version:  # Downloads a missing network, or says why not.
            model.featurizers[model.pictures].check()
            self._checked = model.version
        return True

    def _sync(self) -> float:
        """Sync once, stopping early if the folder changes. Returns the seconds to pause."""
        started = time.monotonic()
        sync = Sync(self._catalog, self._library, is_repeat=self._is_repeat)
        scan_time, now = time.monotonic() - started, time.time_ns()
        self._failed = {
            item_id: (stamp, when, reason)
            for item_id, (stamp, when, reason) in self._failed.items()
            if item_id in sync.files
            and sync.files[item_id].stamp == stamp
            and started < when + RETRY_FAILED_SECONDS
        }
        fresh = (*sync.plan.added, *sync.plan.changed)
        unsettled = {i for i in fresh if abs(now - sync.files[i].touched) < QUIET_SECONDS * 1e9}
        is_cut_short, before = False, self._read
        for done, total in sync.steps(skip=unsettled | self._failed.keys()):
            self._read = before + done
            self.report("Reading pictures", self._read, before + total)
            self._retraining.consider(is_reading=True)
            has_changes = self._changed.is_set() or bool(unsettled)
            if (
                is_cut_short := has_changes
                and done < total
                and time.monotonic() > started + QUIET_SECONDS + 2 * scan_time
            ):
                break
        self._library, self._is_repeat = sync.library, not sync.is_empty
        for item_id, error in sync.failed.items():
            self._failed[item_id] = (sync.files[item_id].stamp, started, error.message)
        self._of_sync = sync.problems
        self._tell(error=_EMPTY if sync.is_empty else None)
        if is_cut_short:
            return 0
        self._read, self._is_synced = 0, True
        if unsettled or sync.waiting:
            return max(QUIET_SECONDS - (time.time_ns() - now) / 1e9, 0.1)
        if self._catalog.index.counts().items:
            self._improve_features()
        Lazy.unload_all()  # New photos are rare, and a network takes more than all else.
        return max(self._catalog.settings.scan_seconds, scan_time / SCAN_SHARE)

    def _go_on(self, until: float) -> bool:
        """Run the later passes until then, or until the folder changes. Returns if work is left.

        They resume where they paused, and run once more if items have come meanwhile.
        """
        while self._later or self._passed_size != self._catalog.index.size():
            if not self._later:
                self._passed_size = self._catalog.index.size()
                # A picture's problem is found once, but a whole pass's in every round.
                self._of_passes = [p for p in self._of_passes if p.where not in dict(PASSES)]
                self._later = later_steps(self._catalog, self._of_passes)
            for step in self._later:
                self.report(*step)
                if self._changed.is_set() or time.monotonic() > until:
                    return True
            self._later = None
            self._tell()
            trim_memory()
        self.report.update(stage="", done=0, total=0)
        return False

    def _tell(self, **more: str | None) -> None:
        """Log the problems and the notes so far, and put them in the status with any `more`."""
        troubles, notes = sort_out([*self._of_sync, *self._of_passes])
        problems = [*(reason for _, _, reason in self._failed.values()), *troubles]
        for problem in [*problems, *notes][:PROBLEMS_SHOWN]:
            self._log_once(problem)
        shown = {"problems": problems[:PROBLEMS_SHOWN], "notes": notes[:PROBLEMS_SHOWN]}
        self.report.update(failed=len(self._failed), **shown, **more)

    def _announce(self, features: str) -> None:
        self.report.update(features=features)
        self._log_once(f"Picture features: {features}.", logging.INFO)

    def _log_once(self, message: str, level: int = logging.WARNING) -> None:
        """Log a message only the first time, although every scan finds the same problems."""
        if message not in self._logged:
            self._logged.add(message)
            logger.log(level, "%s", "".join(c if c.isprintable() else "?" for c in message))


def _main() -> None:
    settings = worker.run_as_child()
    prefix, options, image_features, log_config, trouble = json.loads(sys.argv[1])
    logging.config.dictConfig(log_config)
    assert settings.library
    with Catalog(settings) as catalog:
        library = Library(settings.library, prefix, ReadOptions(**options))
        follower = Follower(catalog, library, image_features, trouble)
        with hearing_downloads(follower.report):
            follower.run()


if __name__ == "__main__":
    _main()
