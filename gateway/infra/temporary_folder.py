"""Finds out whether there is a temporary folder, which a read-only container may lack."""

import os
import tempfile


def has_temporary_folder() -> bool:
    try:
        tempfile.TemporaryFile().close()
    except OSError:
        return False
    return True


def temporary_folder_advice(purpose: str) -> str:
    """Returns a line that names the folder and the fix, for when it is read-only or full."""
    folder = tempfile.tempdir or os.environ.get("TMPDIR") or "/tmp"
    return (
        f"a temporary folder is needed for {purpose}, and {folder} cannot be written; "
        "mount one with room there, or set TMPDIR"
    )
