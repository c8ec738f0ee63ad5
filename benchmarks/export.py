"""How fast is an exported surrogate, and how closely does it follow `predict`? Needs `cc` and onnxruntime."""

import ctypes
import subprocess
import tempfile
import timeit
from pathlib import Path

import harness
import numpy as np
import onnxruntime

from asktell import Designer, problems

LOOP = """
void otl_predict(const double *x, double *mean);
void each(int m, const double *X, double *mean) { for (int i = 0; i < m; i++) otl_predict(X + 6 * i, mean + i); }
"""


def measure(surrogate: str, runs: int, folder: Path) -> list:
    designer = Designer(problems.otl.space, surrogate=surrogate, initial=runs, seed=0)
    designer.tell(X := designer.ask(runs), problems.otl(X))
    X, mean = np.ascontiguousarray(designer.space.sample(2000, np.random.default_rng(0))), np.empty(2000)
    for name in "otl.c", "otl.onnx":
        designer.export(folder / name)
    (folder / "loop.c").write_text(LOOP)
    subprocess.run(["cc", "-O2", "-shared", "-fPIC", "otl.c", "loop.c", "-o", "otl.so", "-lm"], cwd=folder, check=True)
    each, options = ctypes.CDLL(str(folder / "otl.so")).each, onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    model = onnxruntime.InferenceSession(folder / "otl.onnx", options)

    def microseconds(work, points: int = len(X)) -> float:
        return 1e6 * min(timeit.repeat(work, number=1, repeat=5)) / points

    in_c = microseconds(lambda: each(len(X), ctypes.c_void_p(X.ctypes.data), ctypes.c_void_p(mean.ctypes.data)))
    in_onnx, alone = microseconds(lambda: model.run(None, {"X": X})), microseconds(lambda: designer.predict(X[:1]), 1)
    gap = np.abs(mean - designer.predict(X).mean).max() / designer.y.std()
    size = (folder / "otl.c").stat().st_size / 1000
    return [f'`"{surrogate}"`', in_c, f"{alone:,.0f}", f"{alone / in_c:,.0f}", in_onnx, f"{size:,.0f}", f"{gap:.0e}"]


def main() -> None:
    options, rows = harness.parser(__doc__).parse_args(), []
    for surrogate in ["gp"] if options.quick else ["auto", "gp", "treed", "ensemble"]:
        with tempfile.TemporaryDirectory() as folder:
            rows.append(measure(surrogate, 100, Path(folder)))
    header = [
        "Surrogate",
        "C",
        "`predict` of one point",
        "Times faster",
        "ONNX, in a batch",
        "C file, kB",
        "Difference",
    ]
    harness.publish(harness.table(header, rows), "export.md", "export", options)


if __name__ == "__main__":
    main()
