"""The surrogate for use in other programs.

The mathematics stands once, in the posteriors. `tracing` runs them on one point and records a `graph` of simple steps,
which `to_c` and `to_onnx` each write out. `checking` compares the result with `predict`.
"""

import os
from functools import partial
from importlib.metadata import version
from importlib.util import find_spec
from itertools import accumulate
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor

from asktell.emulation.emulator import Emulator
from asktell.emulation.export.checking import compare, evaluate, trial_points
from asktell.emulation.export.to_c import c_source
from asktell.emulation.export.tracing import trace
from asktell.errors import InputError, MissingExtraError
from asktell.space import Choice, Fidelity, Space
from asktell.space.ranges import Periodic
from asktell.space.uncertain import Uncertain
from asktell.study import Settings
from asktell.study.definition import recipes
from asktell.study.files import overwrite
from asktell.surrogates.core.compute import computing
from asktell.surrogates.core.remembered import sharing
from asktell.waiting import showing

SURROGATES = ("auto", "gp", "treed", "ensemble")
MOST_RESULTS = {".c": 15_000, ".onnx": 3_000}  # std needs matrices of the results squared, and ONNX ends at 2 GB
MOST_VALUES = 10**7


def check_export(path: Any, settings: Settings) -> Path:
    """`path`, if the study's surrogate can be written there. This needs no fit."""
    if not isinstance(path, str | os.PathLike) or Path(path).suffix.lower() not in MOST_RESULTS:
        raise InputError(f"Cannot tell what to write to {path}. Give a file that ends in .onnx or .c.")
    path = Path(path).expanduser()
    if not path.parent.is_dir() or path.is_dir():
        raise InputError(f"Cannot write {path}. Give a file in a folder that exists.")
    if recipes.to_json(settings.surrogate).get("name") not in SURROGATES:
        raise InputError(
            f"The surrogate {recipes.describe(settings.surrogate)} cannot be exported. Those that can are "
            f"{', '.join(SURROGATES)}, with their own kernels: open the study with one of them, or amend it."
        )
    if path.suffix.lower() == ".onnx" and find_spec("onnx") is None:
        raise MissingExtraError.of("Exporting to ONNX", "onnx", "onnx")
    return path


@showing("Exporting")
def export(emulator: Emulator, path: Path) -> None:
    suffix, space = path.suffix.lower(), emulator.settings.space
    if emulator.is_approximate:
        raise InputError(
            f"With {emulator.size:,} results the default surrogate looks up the runs nearest to each point, which "
            f'cannot be exported. Open the study with surrogate="gp", which takes {MOST_RESULTS[".c"]:,}, '
            "or export a subset."
        )
    if emulator.size > MOST_RESULTS[suffix]:
        raise InputError(f"A {suffix} file takes at most {MOST_RESULTS[suffix]:,} results. Export the mean, as .c.")
    if emulator.settings.told.formulas and emulator.size > MOST_RESULTS[".onnx"]:  # a formula's mean needs std
        raise InputError(f"An export with formulas takes at most {MOST_RESULTS['.onnx']:,} results. Amend them away.")
    if (values := sum(emulator.size * kind.size for kind in emulator.settings.kinds)) > MOST_VALUES:
        raise InputError(
            f"An export takes at most {MOST_VALUES:,} values over all runs, not {values:,}. Use fewer nodes."
        )
    given = [j for j in range(space.dimension) if j != space.level_input]
    example = emulator.tensor(space.region.encode(emulator.table.X[emulator.used.any(1)][:1])[:, given])
    moments = ["mean"] if suffix == ".c" else ["mean", "std"]
    with computing(emulator.size):
        outputs = trace(partial(_evaluate, emulator, moments), example)
    X = trial_points(emulator, outputs)
    points = space.region.encode(X)[:, given]
    if suffix == ".c":
        content, found = c_source(outputs[0], path.stem, describe(emulator)).encode(), [evaluate(outputs[0], points)]
    else:
        from asktell.emulation.export.to_onnx import onnx_model, run_model

        content = onnx_model(outputs[0], outputs[1], describe(emulator))
        found = run_model(content, points)
    compare(emulator, X, found)
    try:
        overwrite(path, content)
    except OSError as error:
        raise InputError(f"Cannot write {path}: {error.strerror}.") from None


def describe(emulator: Emulator) -> dict[str, Any]:
    """What a file says of itself, in plain JSON values."""
    settings, runs = emulator.settings, emulator.table.X[emulator.used.any(1)]
    inputs = [
        {"name": name, **_input(kind, column)}
        for (name, kind), column in zip(settings.space.inputs.items(), runs.T, strict=True)
        if not isinstance(kind, Fidelity)
    ]
    starts = accumulate((kind.size for kind in settings.kinds), initial=0)
    outputs = [
        {
            "name": name,
            "unit": kind.unit,
            "log": bool(kind.log),
            "results": int(count),
            "shape": list(kind.shape),
            "start": start,
        }
        for name, kind, count, start in zip(
            settings.output_names, settings.kinds, emulator.used.sum(0), starts, strict=False
        )
    ]
    source = f"asktell {version('asktell')}, surrogate {recipes.describe(settings.surrogate)}"
    return {"source": source, "inputs": inputs, "outputs": outputs}


def _input(kind: Any, runs: np.ndarray) -> dict[str, Any]:
    if isinstance(kind, Uncertain):  # its own bounds are tails that no run comes near
        return {"low": float(runs.min()), "high": float(runs.max()), "unit": kind.unit}
    if not isinstance(kind, Choice):
        periodic = {"periodic": True} if isinstance(kind, Periodic) else {}
        return {"low": kind.low, "high": kind.high, "unit": kind.unit, **periodic}
    return {"values": list(kind.values), "codes": kind.encode(np.array(kind.values, dtype=object)).tolist()}


def _evaluate(emulator: Emulator, moments: list[str], X: Tensor) -> list[Tensor]:
    U, invalid = _to_unit(emulator.settings.space, X)
    pairs = [
        (each, X.new_full((len(X), kind.size), torch.nan))
        for each, kind in zip(emulator.responses, emulator.settings.kinds, strict=True)
    ]
    with sharing():
        columns = [[getattr(each, moment)(U) if each else nothing for each, nothing in pairs] for moment in moments]
    return [torch.cat(parts, 1) + invalid for parts in columns]


def _to_unit(space: Space, X: Tensor) -> tuple[Tensor, Tensor]:
    """`Space.to_unit` of a point's numbers; and 0, or NaN if a number is none that its input can have."""
    columns, unknown = [], []
    numbers = iter(X.split(1, 1))
    for kind in space.inputs.values():
        if isinstance(kind, Fidelity):  # always the finest
            columns.append(torch.eye(1, kind.width, dtype=X.dtype, device=X.device))
            continue
        x = next(numbers)
        if isinstance(kind, Choice):
            columns.append((x == X.new_tensor(kind.encode(np.array(kind.known, dtype=object)))).to(X))
            unknown.append(columns[-1][:, : kind.levels].sum(1, keepdim=True).log())
        elif isinstance(kind, Uncertain):
            columns.append(kind.warped(x, torch))
        elif isinstance(kind.frame, Periodic):
            columns += kind.frame.on_circle(x, torch)
        else:
            scaled, ends = (x.log(), np.log) if kind.log else (x, np.asarray)
            low, high = ends([float(kind.frame.low), float(kind.frame.high)]).tolist()
            columns.append((scaled - low) / (high - low))
    U = torch.cat(columns, 1)
    every = torch.cat([U, *unknown], 1).sum(1, keepdim=True)
    return U, every - every
