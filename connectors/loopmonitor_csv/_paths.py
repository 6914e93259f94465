"""From the files, folders and globs that a user gives to a list of files."""

from __future__ import annotations

import glob
import re
from collections.abc import Sequence
from pathlib import Path

from loopmonitor import InputError
from loopmonitor.exports import EXTENSIONS


def find_files(entries: Sequence[str], folder: Path, notes: list[str]) -> list[Path]:
    """Each file once, in the order given and by name within a folder. Every entry must find something."""
    files: dict[Path, Path] = {}
    for entry in entries:
        try:
            found = _find(entry, folder, notes)
            files |= {key: file for file in found if (key := file.resolve()) not in files}
        except (OSError, ValueError, RuntimeError) as error:
            raise InputError(f"{entry}: it cannot be read ({error})") from None
    return list(files.values())


def _find(entry: str, folder: Path, notes: list[str]) -> list[Path]:
    given = Path(entry).expanduser() if entry.startswith(("~/", "~\\")) else Path(entry)
    path = folder / given
    if path.is_dir():
        if not (files := _in_folder(path, notes)):
            raise InputError(f"{path}: the folder holds no export ({', '.join(EXTENSIONS)})")
        return files
    if path.exists():  # before globbing, as `unit [2].csv` is a name
        return [path]
    if not re.search(r"[*?[]", entry):
        raise InputError(f"{path}: there is no such file or folder")
    # Path.glob takes no absolute pattern.
    matches = sorted(folder / match for match in glob.glob(str(given), root_dir=folder, recursive=True))  # noqa: PTH207
    files = [match for match in matches if match.is_file() and not _is_clutter(match)]
    files = files or [file for match in matches if match.is_dir() for file in _in_folder(match, notes)]
    if not files:
        raise InputError(f"{path}: no file matches")
    return files


def _in_folder(folder: Path, notes: list[str]) -> list[Path]:
    """The folder's own exports or, if it has none, those of the folders in it."""
    entries = sorted(entry for entry in folder.iterdir() if not _is_clutter(entry))
    files = [entry for entry in entries if entry.suffix.lower() in EXTENSIONS and entry.is_file()]
    folders = [entry for entry in entries if entry.is_dir() and not entry.is_symlink()]
    if not files:
        return [file for inner in folders for file in _in_folder(inner, notes)]
    if any(not (inner / "audit.json").exists() for inner in folders):
        notes.append(f"The folders inside {folder} were not read; {folder / '**' / '*.csv'} takes them in.")
    return files


def _is_clutter(path: Path) -> bool:
    """Hidden files, Excel's locks, FactoryTalk's list of names (read with its log) and our own reports."""
    if path.name.startswith((".", "~$")) or "(tagname)" in path.name.lower():
        return True
    return path.name in ("loops.csv", "loops.xlsx") and path.with_name("audit.json").exists()
