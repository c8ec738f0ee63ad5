"""An external program as a simulator."""

import copy
import itertools
import json
import math
import os
import re
import shlex
import shutil
import signal
import subprocess
import warnings
from collections.abc import Mapping, Sequence
from numbers import Real
from pathlib import Path
from typing import Any

from asktell.drivers import placeholders
from asktell.drivers.process_tree import describe_exit, end_trees
from asktell.drivers.results import Result, read_result, tail
from asktell.errors import AskTellWarning, InputError, SimulatorError

FilePath = str | os.PathLike[str]

_FROM_OUTSIDE = [getattr(signal, name) for name in ("SIGHUP", "SIGINT", "SIGKILL", "SIGTERM") if hasattr(signal, name)]
_KILLED = {-number for number in _FROM_OUTSIDE} | {128 + number for number in _FROM_OUTSIDE}  # the latter via a shell
_OWN_FILES = ("inputs.json", "stdout.txt", "stderr.txt")


class KilledError(SimulatorError):
    """Someone else ended the program, so its run is lost and has not failed."""


class Command:
    """A simulator that starts a program, with no shell, in a new folder for each run.

    Args:
        arguments: The program and its arguments, as a list or as one string to split. `{name}` and `{name:.6e}` stand
            for an input, and `{id}` for the run's id. An argument that names a file here is passed as its full path.
        template: One or more input files, copied into each run's folder with their placeholders filled, less any
            `.template` at the end of their names.
        pattern: A regular expression whose groups, in order or by name, are the outputs. The last match counts.
        result_file: A file that the program writes in its folder, to be read instead of stdout. Without a `pattern`,
            a `.json` file is read whole, a `.csv` file by its header and last row, and anything else by its last line.
        timeout: Seconds after which the program and all that it started are ended, and the run has failed.
        folder: Where the runs' folders go: by default `runs` in the study's folder, or else `asktell-runs`.
    """

    def __init__(
        self,
        arguments: str | Sequence[FilePath | float],
        *,
        template: FilePath | Sequence[FilePath] | None = None,
        pattern: str | None = None,
        result_file: FilePath | None = None,
        timeout: float | None = None,
        folder: FilePath | None = None,
    ) -> None:
        if timeout is not None and not (isinstance(timeout, Real) and 0 < timeout < math.inf):
            raise InputError(f"timeout must be a positive number of seconds, not {timeout!r}.")
        if result_file is not None and (Path(result_file).is_absolute() or ".." in Path(result_file).parts):
            raise InputError(f"Runs would share the result file {result_file}. Name one inside the run's own folder.")
        try:
            self._pattern = None if pattern is None else re.compile(pattern, re.MULTILINE)
        except re.error as error:
            raise InputError(f"The pattern {pattern} is not a regular expression: {error}.") from None
        self._templates = _read_templates([template] if isinstance(template, str | os.PathLike) else template or [])
        self._result_file = str(result_file or "stdout.txt")
        self._arguments = _anchor(_split(arguments), own={*self._templates, self._result_file, *_OWN_FILES})
        self._timeout = timeout
        self._folder = Path(folder or "asktell-runs").absolute()
        self._folder_given = folder is not None
        self._outputs: tuple[str, ...] | None = None

    def __call__(self, point: Mapping[str, Any] | Sequence[float]) -> Any:
        """Run the program at one point, as a trial. Gives a float, a list of floats or a dict by name."""
        result = self._launch(point, 0)
        return result[0] if isinstance(result, list) and len(result) == 1 else result

    def _for_study(
        self, example: Mapping[str, Any], outputs: tuple[str, ...] | None, path: Path | None, *, local: bool
    ) -> "Command":
        """A copy that knows the study, once the placeholders have been checked against an `example` of its inputs."""
        values = {"id": 1, **example}
        bodies = [text for text, _ in self._templates.values()]
        in_arguments, in_templates = (
            {name for text in texts for name in placeholders.find(text, values)} for texts in (self._arguments, bodies)
        )
        unused = [name for name in example if name not in in_arguments | in_templates]
        # Input files use braces for their own ends, so a strange name there is a typo only if an input is missing.
        if unknown := sorted((in_arguments | (in_templates if unused else set())) - set(values)):
            raise InputError(
                f"{{{unknown[0]}}} is not an input; the inputs are {', '.join(example)}. "
                f"If the braces are meant for the program, write {{{{{unknown[0]}}}}}."
            )
        if 0 < len(unused) < len(example):
            message = f"No placeholder passes on {', '.join(unused)}. The program can read it only from inputs.json."
            warnings.warn(message, AskTellWarning, stacklevel=4)
        for text in self._arguments + bodies:
            placeholders.fill(text, values)
        program = self._arguments[0]
        elsewhere = not local or placeholders.find(program, values) or Path(program).name in self._templates
        if not elsewhere and not shutil.which(program):
            remedy = "Make it executable" if os.path.isfile(program) else "Check its name, or give its path"
            raise InputError(f"The program {program} cannot be started. {remedy}.")
        bound = copy.copy(self)
        bound._outputs = outputs
        if path is not None and not self._folder_given:
            bound._folder = path / "runs"
        return bound

    def _launch(self, point: Mapping[str, Any] | Sequence[float], run_id: int) -> Result:
        inputs = dict(point) if isinstance(point, Mapping) else {f"x{i}": value for i, value in enumerate(point)}
        inputs = {name: value.item() if hasattr(value, "item") else value for name, value in inputs.items()}
        values = {"id": run_id, **inputs}
        arguments = [placeholders.fill(argument, values) for argument in self._arguments]
        folder = self._new_folder(run_id)
        (folder / "inputs.json").write_text(json.dumps(inputs) + "\n")
        for name, (text, mode) in self._templates.items():
            (folder / name).write_bytes(placeholders.fill(text, values).encode(errors="surrogateescape"))
            (folder / name).chmod(mode)
        if status := self._execute(arguments, folder):
            last_words = tail(folder / "stderr.txt") or tail(folder / "stdout.txt")
            error = KilledError if status in _KILLED else SimulatorError
            raise error(f"The program {describe_exit(status)} in {folder}" + (f": {last_words}" if last_words else "."))
        return read_result(folder / placeholders.fill(self._result_file, values), self._pattern, self._outputs)

    def _execute(self, arguments: list[str], folder: Path) -> int:
        with (folder / "stdout.txt").open("wb") as stdout, (folder / "stderr.txt").open("wb") as stderr:
            try:
                process = subprocess.Popen(
                    arguments,
                    cwd=folder,
                    env=os.environ | {"PWD": str(folder)},
                    stdin=subprocess.DEVNULL,
                    stdout=stdout,
                    stderr=stderr,
                    process_group=0,
                )
            except OSError as error:
                raise SimulatorError(f"The program {arguments[0]} cannot be started: {error.strerror}.") from None
        try:
            return process.wait(self._timeout)
        except subprocess.TimeoutExpired:
            raise SimulatorError(f"The program timed out after {self._timeout:g} s in {folder}.") from None
        finally:
            end_trees([process.pid])
            process.wait()

    def _new_folder(self, run_id: int) -> Path:
        """Never an old one, whose result file could pass for this run's."""
        self._folder.mkdir(parents=True, exist_ok=True)
        attempts = itertools.count(2)
        folder = self._folder / str(run_id)
        while True:
            try:
                folder.mkdir()
                return folder
            except FileExistsError:
                folder = self._folder / f"{run_id}.{next(attempts)}"


def _split(arguments: str | Sequence[FilePath | float]) -> list[str]:
    try:
        words = shlex.split(arguments) if isinstance(arguments, str) else [str(word) for word in arguments]
    except (TypeError, ValueError) as error:
        raise InputError(f"The command {arguments!r} cannot be split into arguments: {error}.") from None
    if not words:
        raise InputError("The command is empty. Give a program and its arguments.")
    if isinstance(arguments, str) and (operators := {"|", "<", ">", ">>", "&&", "||", "2>&1"} & set(words)):
        raise InputError(f"No shell runs the command, so {min(operators)} would not work. Put it in a script.")
    return words


def _anchor(words: list[str], own: set[str]) -> list[str]:
    """The program starts in the run's folder, from where the user's relative paths would lead nowhere."""
    own = {os.path.normpath(name) for name in own}

    def anchored(path: str) -> str:
        return os.path.abspath(path) if os.path.isfile(path) and os.path.normpath(path) not in own else path

    program, *rest = words
    result = [anchored(program) if os.path.dirname(program) or not shutil.which(program) else program]
    for word in rest:
        option, equals, value = word.partition("=") if word.startswith("-") else ("", "", word)
        result.append(option + equals + anchored(value))
    return result


def _read_templates(paths: Sequence[FilePath]) -> dict[str, tuple[str, int]]:
    """Each one's text and permissions, by its name in the run's folder. Read once, so edits cannot reach a study."""
    templates = {}
    for path in map(Path, paths):
        name = path.name.removesuffix(".template")
        if name in templates or name in _OWN_FILES:
            raise InputError(f"Two files in a run's folder would be called {name}. Rename the template {path}.")
        try:
            templates[name] = path.read_bytes().decode(errors="surrogateescape"), path.stat().st_mode & 0o777 | 0o600
        except OSError as error:
            raise InputError(f"The template {path} cannot be read: {error.strerror}.") from None
    return templates
