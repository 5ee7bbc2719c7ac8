"""Finds out whether there is a temporary folder, which a read-only container may lack."""

import os
import tempfile


def temporary_folder_problem(purpose: str) -> str | None:
    """Returns a line that names the folder and the fix, or None if files can be made there."""
    try:
        tempfile.TemporaryFile().close()
    except OSError:
        folder = tempfile.tempdir or os.environ.get("TMPDIR") or "/tmp"
        return (
            f"{purpose} needs a temporary folder, and {folder} cannot be written; "
            "mount one there, or set TMPDIR"
        )
    return None


def has_temporary_folder() -> bool:
    return temporary_folder_problem("") is None
