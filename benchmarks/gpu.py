"""Runs the tests that need a GPU, and then times fitting, scoring and predicting on it beside the CPU."""

import subprocess
import sys
from collections.abc import Callable
from functools import partial

import harness
import torch
from scale import timed
from waits import ROOT, Work, numbers, random, steps, study

WORKS: dict[str, Callable[[str], Work]] = {
    "A first fit to 100 runs": lambda device: partial(study(100, fit=False, device=device).mean, random(1, 6)),
    "A first fit to 2,000 runs": lambda device: partial(study(2000, fit=False, device=device).mean, random(1, 6)),
    "6 steps from 2,000 runs": lambda device: steps(study(2000, device=device), numbers, batch=40),
    "6 steps from 80 runs, with 16 outputs": lambda device: steps(
        study(72, outputs=16, device=device), partial(numbers, count=16)
    ),
    "`ask(8)` among 100,000 candidates": lambda device: partial(
        study(100, candidates=random(10**5, 6, 1), device=device).ask, 8
    ),
    "`predict` at 200,000 points from 2,000 runs": lambda device: partial(
        study(2000, device=device).predict, random(200_000, 6, 1)
    ),
}


def main() -> None:
    parser = harness.parser(__doc__)
    parser.add_argument("--device", default="cuda", help="with cpu, which only tries this script, no tests are run")
    options = parser.parse_args()
    if options.device != "cpu":
        if not torch.cuda.is_available():
            raise SystemExit("torch finds no CUDA device.")
        subprocess.run([sys.executable, "-m", "pytest", "-m", "cuda"], cwd=ROOT, check=True)
    devices, rows = (options.device, "cpu"), []
    for device in devices:
        study(10, 2, device=device).ask(2)  # for the imports, and to start the device
    for name in list(WORKS)[: 1 if options.quick else None]:
        there, here = (timed(WORKS[name](device)) for device in devices)  # each ends in NumPy, so none is still running
        rows.append([name, there, here, f"{here / there:.1f}"])
    name = "The CPU" if options.device == "cpu" else torch.cuda.get_device_name(options.device)
    print(harness.table(["Work", f"{name}, s", f"{torch.get_num_threads()} CPU threads, s", "Times faster"], rows))


if __name__ == "__main__":
    main()
