"""Folders for unfinished exports, and the removal of those that a killed process left behind.

A folder is in use while its lock file is locked. The system frees that lock when the process dies.
"""

import os
import shutil
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory, gettempdir

if sys.platform != "win32":
    import fcntl

_PREFIX = ".invoice-gateway-export-"


@contextmanager
def scratch_folder(parent: Path | None = None) -> Iterator[Path]:
    """Makes a folder that only this user can read, by default in the temporary folder."""
    with TemporaryDirectory(prefix=_PREFIX, dir=parent) as name, open(f"{name}/lock", "wb") as lock:
        if sys.platform != "win32":
            with suppress(OSError):  # Where a disk has no locks, nothing is removed either.
                fcntl.flock(lock, fcntl.LOCK_EX)
        yield Path(name)


def remove_abandoned_folders(parent: Path | None = None) -> None:
    """Removes this user's scratch folders that no running process holds."""
    if sys.platform == "win32":
        return
    with suppress(OSError):  # There may be no temporary folder.
        for folder in Path(parent or gettempdir()).glob(f"{_PREFIX}*"):
            with suppress(OSError):
                # One with nothing but its lock file may be about to be locked.
                if folder.lstat().st_uid == os.geteuid() and len(os.listdir(folder)) > 1:
                    with open(folder / "lock", "r+b") as lock:
                        fcntl.flock(lock, fcntl.LOCK_EX | fcntl.LOCK_NB)
                        shutil.rmtree(folder)  # It refuses a symbolic link.
