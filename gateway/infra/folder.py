"""Lists and opens the files below a folder, and follows no symbolic link. All of it blocks."""

import fnmatch
import os
import re
import stat
from collections import Counter
from collections.abc import Iterable
from dataclasses import dataclass, field
from typing import BinaryIO

FileState = tuple[int, int, int, int]
"""These are the size, the inode, and the times of the last write and of any last change."""

# A file may have been swapped for a link or a pipe since it was listed. Windows lacks two flags.
_OPEN_FLAGS = sum(getattr(os, name, 0) for name in ("O_NOFOLLOW", "O_NONBLOCK", "O_BINARY"))
_LEADS_OUT = "is a link out of the folder, which is never followed"


class FileChanged(OSError):
    """A file is no longer the one that was listed."""


@dataclass
class FolderListing:
    """Holds what a walk found. Paths are relative to the folder, with forward slashes."""

    folder_id: str = ""
    """This is the folder's device and inode, which change when a volume is unmounted from it."""
    files: dict[str, FileState] = field(default_factory=dict)
    refused: dict[str, str] = field(default_factory=dict)
    """These paths may hold what is looked for, but cannot be read, each for this reason."""
    passed_over: Counter[str] = field(default_factory=Counter)
    """This counts the rest by reason. A folder that is not entered counts as one."""


class Folder:
    def __init__(self, path: str, suffixes: tuple[str, ...], ignore: Iterable[str]) -> None:
        self._path = path
        self._suffixes = suffixes
        patterns = "|".join(fnmatch.translate(pattern) for pattern in ignore)
        self._ignored = re.compile(patterns, re.IGNORECASE) if patterns else None
        self.opened_count = 0
        """This rises with each file or folder that is opened, and so shows that work goes on."""

    def walk(self) -> FolderListing:
        """Raises OSError if the folder itself cannot be listed."""
        root = os.path.realpath(self._path)
        before = os.stat(root)
        listing = FolderListing(f"{before.st_dev}.{before.st_ino}")
        pending = self._list(root, "", listing)
        while pending:
            subfolder = pending.pop()
            try:
                pending += self._list(root, subfolder, listing)
            except FileNotFoundError:
                continue
            except OSError as error:
                listing.refused[subfolder] = f"cannot be listed ({describe_os_error(error)})"
        # A folder that went away during the walk would otherwise seem to have been emptied.
        if not os.path.samestat(before, os.stat(root)):
            raise FileChanged("it was replaced while it was listed")
        return listing

    def _list(self, root: str, prefix: str, listing: FolderListing) -> list[str]:
        """Adds one folder's files to the listing, and returns its subfolders."""
        self.opened_count += 1
        folder, subfolders = os.path.normpath(os.path.join(root, prefix)), []
        if os.path.realpath(folder) != folder:  # As a junction on Windows is.
            listing.refused[prefix] = _LEADS_OUT
            return []
        with os.scandir(folder) as entries:
            for entry in entries:
                path = prefix + entry.name
                if reason := self._reason_to_pass_over(entry, path, root):
                    listing.passed_over[reason] += 1
                elif entry.is_file(follow_symlinks=False):
                    try:
                        listing.files[path] = _file_state(os.lstat(entry.path))
                    except FileNotFoundError:
                        continue
                elif entry.is_dir(follow_symlinks=False):
                    subfolders.append(f"{path}/")
                else:
                    is_link = entry.is_symlink()
                    listing.refused[path] = _LEADS_OUT if is_link else "is not a regular file"
        return subfolders

    def _reason_to_pass_over(self, entry: os.DirEntry[str], path: str, root: str) -> str | None:
        if entry.name.startswith("."):
            return "hidden"
        is_link = entry.is_symlink()
        is_folder = os.path.isdir(entry.path) if is_link else entry.is_dir()
        if not (is_folder or entry.name.lower().endswith(self._suffixes)):
            return "of another type"
        if (ignored := self._ignored) and (
            ignored.match(path) or (is_folder and ignored.match(f"{path}/"))
        ):
            return "ignored"
        if is_link and f"{os.path.realpath(entry.path)}{os.sep}".startswith(os.path.join(root, "")):
            return "linked from within the folder"
        return None

    def open(self, path: str, listed: FileState) -> BinaryIO:
        """Opens the very file that a walk listed, wherever its path may lead by now."""
        self.opened_count += 1
        descriptor = os.open(os.path.join(self._path, path), os.O_RDONLY | _OPEN_FLAGS)
        found = os.fstat(descriptor)
        if not stat.S_ISREG(found.st_mode) or _file_state(found)[:3] != listed[:3]:
            os.close(descriptor)
            raise FileChanged("it is being changed")
        return open(descriptor, "rb")

    def read(self, path: str, listed: FileState) -> bytes:
        """Reads no more than the listed size, however the file grows meanwhile."""
        with self.open(path, listed) as file:
            return file.read(listed[0])


def _file_state(found: os.stat_result) -> FileState:
    return found.st_size, found.st_ino, found.st_mtime_ns, found.st_ctime_ns


def describe_os_error(error: OSError) -> str:
    """Returns the cause without the path, which is not for every caller to see."""
    return (error.strerror or str(error)).lower()
