"""The files that a run starts with: templates, and whole case folders."""

import os
import shutil
from collections.abc import Iterator, Mapping, Sequence
from fnmatch import fnmatchcase
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

from asktell.drivers import placeholders
from asktell.errors import InputError, SimulatorError

OWN_FILES = ("inputs.json", "stdout.txt", "stderr.txt")
MOST_FILES = 100_000
LARGEST_TEMPLATE = 2**28  # bytes


class _Entry(NamedTuple):
    """A file or folder to copy, a link to `target`, or a template's `text`, which later edits cannot reach."""

    source: Path
    target: str | None = None
    text: str | None = None
    mode: int = 0


class Case:
    """What `paths` put in a run's folder. Those that match `link` are linked, and `runs` is left out."""

    def __init__(self, paths: Sequence[Path], link: Sequence[str], results: Sequence[str], runs: Path) -> None:
        self._unmatched, self._link, self._runs = set(link), link, runs.resolve()
        self._roots = [path.resolve() for path in paths if path.is_dir()]
        self._entries: dict[str, _Entry] = {}
        for path in paths:
            try:
                for name, entry in self._tree(path.resolve(), path.resolve()) if path.is_dir() else [self._file(path)]:
                    self._add(name, entry)
            except OSError as error:
                raise InputError(f"The template {error.filename or path} cannot be read: {error.strerror}.") from None
        if self._unmatched:
            raise InputError(f"Nothing in the template matches {min(self._unmatched)!r}, which is to be linked.")
        for result, part in ((file, part) for file in results for part in (*Path(file).parents, Path(file))):
            if (found := self._entries.get(part.as_posix())) and os.path.isabs(found.target or ""):
                raise InputError(f"Runs would share the result file {result}, as {part} is a link. Copy that instead.")

    @property
    def texts(self) -> list[str]:
        return [entry.text for entry in self._entries.values() if entry.text is not None]

    def name_of(self, path: str) -> str | None:
        """What `path` is called in a run's folder, be it given by that name or by where it lies in a case folder."""
        full = Path(os.path.realpath(os.path.dirname(path) or "."), os.path.basename(path))
        inside = [full.relative_to(root).as_posix() for root in self._roots if full.is_relative_to(root)]
        names = [Path(os.path.normpath(path)).as_posix(), *(name.removesuffix(".template") for name in inside)]
        return next((name for name in names if name in self._entries), None)

    def can_run(self, name: str) -> bool:
        entry = self._entries[name]
        return entry.target is not None or os.access(entry.source, os.X_OK)

    def write(self, folder: Path, values: Mapping[str, Any]) -> None:
        for name, (source, target, text, mode) in self._entries.items():
            try:
                if target is not None:
                    (folder / name).symlink_to(target)
                elif text is not None:
                    (folder / name).write_bytes(placeholders.fill(text, values).encode(errors="surrogateescape"))
                    (folder / name).chmod(mode)
                elif mode:
                    (folder / name).mkdir()
                    (folder / name).chmod(mode)
                else:
                    shutil.copy2(source, folder / name)
            except OSError as error:
                raise SimulatorError(f"{source} cannot be put in {folder}: {error.strerror}.") from None

    def _add(self, name: str, entry: _Entry) -> None:
        taken = name in self._entries and not (entry.source.is_dir() and _is_folder(self._entries[name]))
        if taken or name in OWN_FILES:
            raise InputError(f"Two files in a run's folder would be called {name}. Rename or remove {entry.source}.")
        if len(self._entries) >= MOST_FILES:
            raise InputError(f"The template has over {MOST_FILES:,} files. Link its large folders.")
        self._entries[name] = entry

    def _file(self, path: Path) -> tuple[str, _Entry]:
        if path.suffix != ".template" and self._is_linked(path.name):
            return path.name, _Entry(path, str(path.resolve(strict=True)))
        return path.name.removesuffix(".template"), _template(path)

    def _tree(self, folder: Path, root: Path) -> Iterator[tuple[str, _Entry]]:
        for path in sorted(folder.iterdir()):
            name = path.relative_to(root).as_posix()
            if path.suffix == ".template" and path.is_file():
                yield name.removesuffix(".template"), _template(path)
            elif path.with_name(f"{path.name}.template").is_file() or self._holds_runs(path):
                continue
            elif self._is_linked(name) or (path.is_symlink() and os.path.isabs(_target(path, root))):
                if inner := next(path.rglob("*.template"), None) if path.is_dir() else None:
                    raise InputError(f"{path} cannot be linked, as {inner} has to be filled in. Copy that part.")
                yield name, _Entry(path, str(path.resolve()))
            elif path.is_symlink():
                yield name, _Entry(path, _target(path, root))
            elif path.is_dir():
                yield name, _Entry(path, mode=path.stat().st_mode & 0o7777 | 0o700)
                yield from self._tree(path, root)
            elif path.is_file() and os.access(path, os.R_OK):
                yield name, _Entry(path)
            else:
                raise InputError(f"{path} is not a file that can be read and copied. Remove it from the template.")

    def _holds_runs(self, path: Path) -> bool:
        """A study may lie in its own case folder, and must not be copied into itself."""
        return path == self._runs or ((path / "study.json").is_file() and (path / "events").is_dir())

    def _is_linked(self, name: str) -> bool:
        texts = name, name.rpartition("/")[2]
        matched = {p for p in self._link if any(fnmatchcase(text, PurePosixPath(p).as_posix()) for text in texts)}
        self._unmatched -= matched
        return bool(matched)

    def clear(self, result: str, folder: Path) -> None:
        """A result file that a trial left in the case folder, or that runs share, would pass for this run's own."""
        path = (folder / result).resolve()
        if not path.is_relative_to(folder.resolve()):
            raise SimulatorError(f"Runs would share the result file {path}, which a link leads to. Copy that instead.")
        entry = self._entries.get(path.relative_to(folder.resolve()).as_posix())
        if entry and entry.text is None:
            path.unlink()


def _is_folder(entry: _Entry) -> bool:
    return entry.text is None and bool(entry.mode)


def _template(path: Path) -> _Entry:
    if path.stat().st_size > LARGEST_TEMPLATE:
        raise InputError(
            f"The template {path} is over {LARGEST_TEMPLATE >> 20} MB. Link it, if it needs no filling in."
        )
    text = path.read_bytes().decode(errors="surrogateescape")
    return _Entry(path, text=text, mode=path.stat().st_mode & 0o777 | 0o600)


def _target(link: Path, root: Path) -> str:
    """A link within the case leads to the run's own copy, and any other to where it led before."""
    aim = Path(os.path.normpath(link.parent / os.readlink(link)))
    aim = aim if aim.is_relative_to(root) else link.resolve()
    return os.path.relpath(aim, link.parent) if aim.is_relative_to(root) else str(aim)
