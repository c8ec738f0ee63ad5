"""How busy `run` keeps 32 local workers, with the default Designer and a simulator that sleeps 20 to 60 s.

It takes about seven minutes, mostly asleep. `--quick` has 8 workers that sleep 2 to 6 s.
"""

import os
import platform
import random
import tempfile
import time
from functools import partial
from pathlib import Path

import harness
import numpy as np

from asktell import Designer
from asktell.drivers import run
from asktell.problems import otl


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    workers, budget, naps = (8, 32, (2, 6)) if options.quick else (32, 288, (20, 60))

    def simulator(log: Path, point: dict[str, float]) -> float:
        start = time.time()
        time.sleep(random.Random(repr(point)).uniform(*naps))
        y = otl(point)
        with (log / str(os.getpid())).open("a") as file:
            print(start, time.time(), file=file)
        return y

    with tempfile.TemporaryDirectory() as folder:
        log = Path(folder) / "log"
        log.mkdir()
        designer = Designer(otl.space, seed=0, path=Path(folder) / "study")
        called = time.time()
        summary = run(designer, partial(simulator, log), budget=budget, workers=workers)
        last_ask = time.time() - min(asked.age for asked in designer.runs)
        starts, ends = np.concatenate([np.loadtxt(file, ndmin=2) for file in log.iterdir()]).T

    # From the call on, so importing torch, the first ask and starting the workers all count as idle.
    window = last_ask - called
    busy = np.clip(np.minimum(ends, last_ask) - starts, 0, None).sum() / (workers * window)
    header = ["Workers", "Runs", "Seconds to the last ask", "Seconds to the first run", "Busy", "Machine"]
    machine = f"{os.cpu_count()} cores, {platform.machine()}"
    row = [workers, summary.finished, round(window), starts.min() - called, f"{busy:.1%}", machine]
    harness.publish(harness.table(header, [row]), "running.md", "utilisation", options)


if __name__ == "__main__":
    main()
