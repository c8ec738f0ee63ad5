"""What the benchmarks share: options, parallel trials with progress, and tables that go into the docs."""

import argparse
import json
import os
import re
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
from tqdm import tqdm

DOCS = Path(__file__).resolve().parent.parent / "docs"
RESULTS = Path(__file__).resolve().parent / "results"


def parser(description: str | None) -> argparse.ArgumentParser:
    """The options that every benchmark takes."""
    options = argparse.ArgumentParser(description=description, formatter_class=argparse.RawDescriptionHelpFormatter)
    options.add_argument("--quick", action="store_true", help="a small version, which leaves the docs alone")
    options.add_argument("--workers", type=int, default=os.cpu_count(), help="processes for independent trials")
    return options


def parallel(
    trial: Callable[..., Any],
    cases: Iterable[tuple],
    options: argparse.Namespace,
    more: Callable[..., tuple] = lambda *_: (),
) -> dict[tuple, Any]:
    """`trial(*case, *more(*case))` for every case, by case, on one thread a process."""
    cases = list(cases)
    os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"
    with ProcessPoolExecutor(options.workers, mp_context=get_context("spawn")) as workers:
        results = workers.map(trial, *zip(*((*case, *more(*case)) for case in cases), strict=True))
        return dict(zip(cases, tqdm(results, total=len(cases), mininterval=2), strict=True))


def add_only(options: argparse.ArgumentParser) -> argparse.ArgumentParser:
    """For a benchmark whose trials are `recorded`."""
    options.add_argument("--only", default="", help="repeat the trials whose names hold this text; read the others")
    return options


def recorded(
    name: str,
    trial: Callable[..., Any],
    cases: Iterable[tuple],
    options: argparse.Namespace,
    more: Callable[..., tuple] = lambda *_: (),
) -> dict[tuple, np.ndarray]:
    """As `parallel`, for trials that give arrays and no times. A full run keeps them in results/`name`.json."""
    path, names = RESULTS / f"{name}.json", {case: ", ".join(map(str, case)) for case in cases}
    kept = json.loads(path.read_text(encoding="utf-8")) if path.exists() and not options.quick else {}
    due = [case for case, key in names.items() if options.only in key or key not in kept]
    for case, result in parallel(trial, due, options, more).items() if due else ():
        kept[names[case]] = np.vectorize(lambda value: float(f"{value:.7g}"))(result).tolist()
    if not options.quick:
        lines = (f"{json.dumps(key)}: {json.dumps(kept[key])}" for key in names.values())
        path.write_text("{\n" + ",\n".join(lines) + "\n}\n", encoding="utf-8")
    return {case: np.array(kept[key]) for case, key in names.items()}


def geometric_mean(values: Iterable[float]) -> float:
    return float(np.exp(np.mean(np.log(list(values)))))


def table(header: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    """A Markdown table, floats to three digits."""
    lines = [header, ["---"] * len(header), *rows]
    return "\n".join(
        "| " + " | ".join(f"{cell:.3g}" if isinstance(cell, float) else str(cell) for cell in line) + " |"
        for line in lines
    )


def publish(text: str, page: str, name: str, options: argparse.Namespace) -> None:
    """Print `text` and, after a full run, put it in docs/`page` between `<!-- name -->` and `<!-- /name -->`."""
    print(text, end="\n\n", flush=True)
    if options.quick:
        return
    path = DOCS / page
    block = re.compile(f"(<!-- {name} -->).*?(<!-- /{name} -->)", re.DOTALL)
    updated, found = block.subn(lambda match: f"{match[1]}\n{text}\n{match[2]}", path.read_text(encoding="utf-8"))
    if not found:
        raise SystemExit(f"{path} has no place marked {name}.")
    path.write_text(updated, encoding="utf-8")
