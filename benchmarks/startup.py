"""How long the commands that a cluster job calls take on a study of 1,000 runs, beside `python -c "import numpy"`.

Every run was asked and told by itself, so the study has 2,000 event files, the most that 1,000 runs usually make.
"""

import compileall
import statistics
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import harness
import numpy as np
from tqdm import trange

import asktell
from asktell.study import Settings, Study

RUNS, INPUTS = 1000, 6
BASELINE = 'python -c "import numpy"'


def build(folder: Path, pending: int) -> None:
    rng = np.random.default_rng(0)
    study = Study.create(Settings.parse([(0, 1)] * INPUTS, seed=0), folder)
    for _ in trange(RUNS, desc="building", mininterval=2):
        (run,) = study.ask(lambda table, n: rng.random((n, INPUTS)), 1)
        study.tell_run(run.id, rng.normal())
    study.ask(lambda table, n: rng.random((n, INPUTS)), pending)


def seconds(arguments: list[str]) -> float:
    start = time.perf_counter()
    subprocess.run([sys.executable, *arguments], check=True, capture_output=True)
    return time.perf_counter() - start


def main() -> None:
    options = harness.parser(__doc__).parse_args()
    repeats = 5 if options.quick else 21
    compileall.compile_dir(Path(asktell.__file__).parent, quiet=1)  # as pip does on installing
    times: dict[str, list[float]] = {}
    with tempfile.TemporaryDirectory() as scratch:
        study, file = f"{scratch}/study", Path(scratch, "results.csv")
        build(Path(study), 2 * repeats)
        # The commands take turns, so that a slow spell of the machine falls on all alike.
        for repeat in trange(repeats, desc="timing", mininterval=2):
            id = RUNS + 2 * repeat + 1
            file.write_text(f"id,y\n{id + 1},0.5\n")
            commands = {
                BASELINE: ["-c", "import numpy"],
                "asktell --help": ["-m", "asktell", "--help"],
                "asktell tell --id": ["-m", "asktell", "tell", study, "--id", str(id), "--value", "0.5"],
                "asktell tell FILE": ["-m", "asktell", "tell", study, str(file)],
                "asktell status": ["-m", "asktell", "status", study],
                "asktell export": ["-m", "asktell", "export", study],
            }
            for name, arguments in commands.items():
                times.setdefault(name, []).append(seconds(arguments))
    medians = {name: statistics.median(values) for name, values in times.items()}
    rows = [(f"`{name}`", median, median / medians[BASELINE]) for name, median in medians.items()]
    harness.publish(harness.table(["Command", "Median seconds", "Ratio"], rows), "command-line.md", "startup", options)


if __name__ == "__main__":
    main()
