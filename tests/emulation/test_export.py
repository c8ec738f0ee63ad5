"""Exports are run by ONNX Runtime and by a C compiler, and compared with `predict`."""

import ctypes
import json
import re
import shutil
import subprocess
from pathlib import Path

import gpytorch
import numpy as np
import onnx
import onnxruntime
import pytest
import torch
from scipy import stats
from torch.utils._python_dispatch import _disable_current_modes

from asktell import (
    AskTellError,
    Choice,
    Designer,
    Fidelity,
    Field,
    Formula,
    InputError,
    Integer,
    NoDataError,
    Output,
    Real,
    problems,
)
from asktell.designer import engine_of
from asktell.emulation.export.to_onnx import onnx_model
from asktell.emulation.export.tracing import trace
from asktell.surrogates import GP

pytestmark = pytest.mark.skipif(not shutil.which("cc"), reason="needs a C compiler")
STRICT = ["-std=c99", "-pedantic", "-Wall", "-Wextra", "-Werror"]
SQUARE = [(0, 1), (0, 1)]
MIXED = {
    "Re": Real(1e4, 1e7, log=True),
    "ribs": Integer(2, 9),
    "gap": Real(0, 1, step=0.25, unit="mm"),
    "alloy": Choice(["steel", "titanium", "lead"]),
    "flaps": Choice([15, 0, 2.5]),
}


@pytest.fixture(autouse=True)
def _in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def fitted(space, function, n, **options):
    designer = Designer(space, initial=n, seed=0, **options)
    designer.tell(X := designer.ask(n), function(X))
    return designer


def by_c(designer, numbers, k):
    designer.export("wing.c")
    subprocess.run(["cc", *STRICT, "-O1", "-shared", "-fPIC", "wing.c", "-o", "wing.so", "-lm"], check=True)
    predict, mean = ctypes.CDLL(str(Path("wing.so").absolute())).wing_predict, np.empty((len(numbers), k))
    for x, row in zip(np.ascontiguousarray(numbers), mean, strict=True):
        predict(ctypes.c_void_p(x.ctypes.data), ctypes.c_void_p(row.ctypes.data))
    return mean


def by_onnx(content, numbers):
    onnx.checker.check_model(content, full_check=True)
    options = onnxruntime.SessionOptions()
    options.intra_op_num_threads = 1
    return onnxruntime.InferenceSession(content, options).run(["mean", "std"], {"X": numbers})


def check(designer):
    X = np.concatenate([designer.space.sample(200, np.random.default_rng(1)), designer.X[:5]])
    X = X[designer.space.inside(X)]
    numbers, (mean, std) = designer.space.region.encode(X), designer.predict(X)
    designer.export("wing.onnx")
    found = by_onnx(Path("wing.onnx").read_bytes(), numbers)
    assert found[0].shape == found[1].shape == mean.shape and found[0].dtype == found[1].dtype == np.float64
    empty = by_onnx(Path("wing.onnx").read_bytes(), numbers[:0])  # which a careless TopK makes fatal in old runtimes
    assert empty[0].shape == empty[1].shape == mean[:0].shape
    spread = np.nanstd(designer.y, axis=0)
    for theirs in found[0], by_c(designer, numbers, mean[0].size).reshape(mean.shape):
        assert np.all(np.abs(theirs - mean) <= np.maximum(1e-6 * spread, 0.1 * np.sqrt(np.mean(std**2, axis=0))))
    assert np.all(np.abs(found[1] - std) <= 0.02 * std + 1e-5 * spread)


def posterior_of(designer):
    return engine_of(designer).adviser.emulator().posteriors[0]


def mixed(X):
    y = np.array([[np.log(a) * b + 3 * (d == "lead") + c * e, np.exp(b / 2 - c) * a**0.2] for a, b, c, d, e in X])
    y[0, 1] = np.nan
    return y


@pytest.mark.parametrize(
    "surrogate", ["gp", *(pytest.param(s, marks=pytest.mark.slow) for s in ("auto", "treed", "ensemble"))]
)
def test_every_kind_of_input_and_several_outputs(surrogate):
    check(fitted(MIXED, mixed, 40, outputs={"lift": 1, "drag": Output(log=True)}, surrogate=surrogate))


@pytest.mark.slow
def test_the_default_on_a_smooth_response_whose_weights_cancel():
    check(fitted(problems.branin.space, problems.branin, 50))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("side", "kind"), [(lambda a, b: a > 0.6, "Cut"), (lambda a, b: np.hypot(a - 0.5, b - 0.5) < 0.33, "Boundary")]
)
def test_breaks(side, kind):
    designer = fitted(SQUARE, lambda X: np.sin(3 * X.sum(1)) + 4 * side(*X.T), 90)
    assert type(posterior_of(designer).surfaces[0]).__name__ == kind
    check(designer)


@pytest.mark.slow
@pytest.mark.parametrize("surrogate", ["auto", "treed"])
def test_a_jump_in_a_cheap_level(surrogate):
    X = np.random.default_rng(0).random((56, 2))
    fine = np.arange(56) >= 50
    designer = Designer({"a": (0, 1), "b": (0, 1), "mesh": Fidelity({8: 0.1, 32: 1})}, surrogate=surrogate, seed=0)
    y = (np.sin(3 * X.sum(1)) + 4 * (X[:, 0] > 0.6)) * (1 + 0.2 * fine)
    designer.tell({"a": X[:, 0], "b": X[:, 1], "mesh": np.where(fine, 32, 8)}, y)
    assert len(designer.partition()) > 1
    designer.export("model.onnx")
    X[:20, 0] = np.linspace(0.55, 0.65, 20)
    expected = designer.predict({"a": X[:, 0], "b": X[:, 1]})
    np.testing.assert_allclose(by_onnx(onnx.load("model.onnx").SerializeToString(), X), expected, atol=1e-4, rtol=1e-2)


@pytest.mark.slow
def test_a_treed_gp_with_splits():
    designer = fitted(SQUARE, lambda X: X[:, 1] + 4 * (X[:, 0] > 0.6) * np.cos(5 * X[:, 1]), 50, surrogate="treed")
    assert len(designer.partition()) > 1
    check(designer)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("X", "y"),
    [
        (
            np.array([[a, b] for a in np.linspace(0, 1, 5) for b in np.linspace(0, 1, 5)]),
            lambda a, b: np.sin(3 * a) + b,
        ),
        (np.column_stack([np.linspace(0, 1, 15)] * 2), lambda a, b: np.sin(3 * a) + b),
        (np.random.default_rng(0).random((20, 2)), lambda a, b: 1.0 * (a * b > 0.2)),
        (np.random.default_rng(0).random((2, 2)), lambda a, b: a),
    ],
    ids=["a grid", "tied inputs", "pass or fail", "two runs"],
)
def test_old_runs(X, y):
    designer = Designer(SQUARE, seed=0)
    designer.tell(X, y(*X.T))
    check(designer)


def test_the_default_with_a_strong_output_warp():
    check(fitted(SQUARE, lambda X: np.exp(5 * X[:, 0] + np.sin(4 * X[:, 1])), 20))


def test_functions_that_onnx_runtime_lacks_in_doubles():
    x = torch.tensor(np.outer([1, -1], [0, 1e-17, 1e-9, 0.3, 0.99]).reshape(-1, 1))
    for function in (lambda x: [x.log1p(), x.expm1()]), (lambda x: [(6 * x).erfc(), torch.special.ndtr(9 * x) + 1]):
        model = onnx_model(*trace(function, x[:1].clone()), {"source": "", "inputs": [{}], "outputs": [{"shape": []}]})
        np.testing.assert_allclose(by_onnx(model, x.numpy()), torch.cat(function(x), 1).T, rtol=1e-12)


def test_a_step_whose_arguments_each_repeat_one_number_keeps_its_width():
    def function(x):
        repeated = x.expand(-1, 3) * x.new_full((3,), 2)
        return [repeated.sum(1), repeated[:, 2]]

    x = torch.arange(1.0, 7, dtype=torch.float64)[:, None]
    model = onnx_model(*trace(function, x[:1].clone()), {"source": "", "inputs": [{}], "outputs": [{"shape": []}]})
    np.testing.assert_array_equal(by_onnx(model, x.numpy()), [6 * x[:, 0].numpy(), 2 * x[:, 0].numpy()])


def test_an_amended_study_with_an_output_that_has_no_result():
    designer = fitted(
        {"a": (0, 1), "b": (0, 1), "c": Choice(["u", "v"])}, lambda X: X[:, 0] * X[:, 1], 12, surrogate="gp"
    )
    designer.amend({"a": (0, 0.5), "b": 0.25, "c": Choice(["v"])}, outputs=["y", "new"])
    mean = by_c(designer, np.array([[0.3, 0.25, 0], [0.3, 0.25, 7]]), 2)
    assert mean[0, 0] == pytest.approx(designer.predict([0.3, 0.25, "v"]).mean[0, 0])
    assert np.isnan(mean[1]).all() and np.isnan(mean[0, 1])


def test_files_say_what_they_hold_and_names_stay_text():
    name, value = "a */ int x; /* ??/", 'b"\n*/\\'
    space = {name: Real(0, 2, unit="µm\\"), "kind": Choice([value, "é"])}
    designer = fitted(space, lambda X: X[:, 0], 6, outputs={"/*y*/": Output(unit="*/")}, surrogate="gp")
    check(designer)
    comment = Path("wing.c").read_text().split("*/")[0]
    texts = [json.loads(text) for text in re.findall(r'"(?:[^"\\]|\\.)*"', comment)]
    assert texts == [name, "µm\\", "kind", value, "é", "/*y*/", "*/"]
    said = {entry.key: json.loads(entry.value) for entry in onnx.load("wing.onnx").metadata_props}
    assert said["inputs"][1] == {"name": "kind", "values": [value, "é"], "codes": [0, 1]}
    designer.export("2 wings; v-1.c")
    assert "void model_2_wings__v_1_predict(" in Path("2 wings; v-1.c").read_text()


@pytest.mark.parametrize(
    ("surrogate", "path", "message"),
    [
        ("bart", "wing.c", "surrogate bart cannot be exported"),
        (GP(kernel=gpytorch.kernels.RQKernel()), "wing.onnx", "RQKernel.* cannot be exported"),
        ("gp", "wing.pt", "ends in .onnx or .c"),
        ("gp", "absent/wing.c", "folder that exists"),
    ],
)
def test_anything_else_is_refused_by_name(surrogate, path, message):
    with pytest.raises(InputError, match=message):
        fitted(SQUARE, lambda X: X[:, 0], 5, surrogate=surrogate).export(path)
    assert not list(Path().iterdir())


def test_a_study_without_results_has_nothing_to_export():
    with pytest.raises(NoDataError):
        Designer(SQUARE).export("wing.c")


@pytest.mark.parametrize("shape", [(40,), pytest.param((10, 9), marks=pytest.mark.slow)])
@pytest.mark.slow
def test_an_aligned_field_with_gaps(shape):
    axes = np.meshgrid(*(np.linspace(0, 1, size) for size in shape), indexing="ij")

    def source(X):
        y = np.array(
            [np.exp(-sum((axis - 0.3 - 0.4 * at) ** 2 for axis, at in zip(axes, x, strict=False)) / 0.03) for x in X]
        )
        y[0, -2:] = np.nan
        return (1 + y.T * (1 + X[:, 1])).T

    designer = fitted(SQUARE, source, 14, outputs=Field(shape=shape, log=len(shape) > 1))
    assert "Aligned" in [type(model).__name__ for _, model in posterior_of(designer).inner.models]
    check(designer)
    mean, _ = by_onnx(Path("wing.onnx").read_bytes(), np.array([[np.nan, 0.5], [0.5, 0.5]]))
    assert np.isnan(mean[0]).all() and np.isfinite(mean[1]).all()


def test_a_field_beside_a_number_lies_where_the_file_says():
    designer = fitted(
        SQUARE,
        lambda X: {"u": np.sin(X[:, :1] + [0, 1, 2]), "v": X[:, 1]},
        6,
        outputs={"u": Field(shape=3), "v": 1},
        surrogate="gp",
    )
    designer.export("wing.onnx")
    mean = np.column_stack(list(designer.predict(X := np.array([[0.3, 0.6]])).mean.values()))
    assert by_c(designer, X, 4) == pytest.approx(mean) and by_onnx(Path("wing.onnx").read_bytes(), X)[
        0
    ] == pytest.approx(mean)
    assert re.search(r'mean\[0 to 2\] +"u".*\n.*mean\[3\] +"v"', Path("wing.c").read_text())


def test_a_choice_that_is_no_longer_listed_has_no_code():
    designer = fitted(
        {"a": (0, 1), "kind": Choice(["u", "v", "w"])}, lambda X: X[:, 0].astype(float), 6, surrogate="gp"
    )
    designer.amend({"a": (0, 1), "kind": Choice(["v", "w"])})
    assert np.isnan(by_c(designer, np.array([[0.5, 0], [0.5, 1], [0.5, 2]]), 1)[:, 0]).tolist() == [False, False, True]


def test_uncertain_inputs():
    space = [stats.lognorm(0.8), stats.t(2), stats.norm(3, 1e-3)]
    check(fitted(space, lambda X: np.log(X[:, 0]) + np.arctan(X[:, 1]) + 100 * X[:, 2], 14, surrogate="gp"))


# Four threads with stacks of 128 kB write their fields at once. With an argument, malloc fails.
THREADS = """
#include <pthread.h>
#include <stdio.h>
#include <stdlib.h>
void wing_predict(const double *x, double *mean);
static double X[4][2] = {{0.1, 0.2}, {0.9, 0.3}, {0.5, 0.5}, {0.3, 0.8}}, means[4][NODES];
static int starved;
void *rationed(size_t size) { return starved ? NULL : malloc(size); }
static void *work(void *k) { for (int i = 0; i < 50; i++) wing_predict(X[(size_t)k], means[(size_t)k]); return NULL; }
int main(int argc, char **argv) {
    pthread_t threads[4];
    pthread_attr_t small;
    starved = argc > 1;
    if (pthread_attr_init(&small) || pthread_attr_setstacksize(&small, 1 << 17)) return 1;
    for (size_t k = 0; k < 4; k++) if (pthread_create(threads + k, &small, work, (void *)k)) return 1;
    for (size_t k = 0; k < 4; k++) pthread_join(threads[k], NULL);
    return fwrite(means, sizeof means, 1, stdout) != 1;
}
"""


@pytest.mark.parametrize("shape", [(120, 100), pytest.param((300, 250), marks=pytest.mark.slow)])
def test_threads_with_small_stacks_share_a_large_field(shape):
    grid = np.add.outer(np.linspace(0, 1, shape[0]), np.linspace(0, 2, shape[1]))
    designer = fitted(
        SQUARE, lambda X: np.array([a * grid + b for a, b in X]), 5, outputs=Field(shape=shape), surrogate="gp"
    )
    designer.export("wing.c")
    Path("main.c").write_text(THREADS)
    subprocess.run(["cc", *STRICT, "-Dmalloc=rationed", "-c", "wing.c"], check=True)
    subprocess.run(["cc", f"-DNODES={grid.size}", "-pthread", "main.c", "wing.o", "-o", "main", "-lm"], check=True)
    expected = designer.predict([[0.1, 0.2], [0.9, 0.3], [0.5, 0.5], [0.3, 0.8]]).mean
    np.testing.assert_allclose(np.frombuffer(subprocess.check_output(["./main"])), expected.ravel(), atol=1e-6)
    assert np.isnan(np.frombuffer(subprocess.check_output(["./main", "starved"]))).all()


def test_nodes_without_results_need_no_constant_nan():
    """In some versions of Microsoft's math.h, NAN is a call of a function."""
    designer = fitted(SQUARE, lambda X: X[:, :1] + [0, np.nan, 1, 2], 5, outputs=Field(shape=4), surrogate="gp")
    mean = by_c(designer, X := np.array([[0.3, 0.6]]), 4)
    np.testing.assert_allclose(mean, designer.predict(X).mean)
    assert np.isnan(mean[0]).tolist() == [False, True, False, False]
    Path("calls.h").write_text(
        "#include <math.h>\n#undef NAN\ndouble not_a_number(void);\n#define NAN not_a_number()\n"
    )
    subprocess.run(["cc", *STRICT, "-include", "calls.h", "-c", "wing.c"], check=True)


@pytest.mark.parametrize(
    ("path", "owner", "operation", "moment"),
    [
        ("wing.c", torch.Tensor, "exp", "mean"),
        ("wing.onnx", torch.Tensor, "exp", "mean"),
        ("wing.onnx", torch.linalg, "solve_triangular", "std"),
    ],
)
def test_an_export_that_differs_from_predict_is_not_written(monkeypatch, path, owner, operation, moment):
    """As if a version of torch did an operation where tracing cannot see it, so that its result seems a constant."""
    designer = fitted(SQUARE, lambda X: np.exp(3 * X[:, 0] + X[:, 1]), 8, outputs=Output(log=True), surrogate="gp")
    designer.export(path)
    before = Path(path).read_bytes()
    real = getattr(owner, operation)

    def unseen(*arguments, **options):
        with _disable_current_modes():
            return real(*arguments, **options)

    monkeypatch.setattr(owner, operation, unseen)
    with pytest.raises(AskTellError, match=f"differs from predict.* its {moment}"):
        designer.export(path)
    assert Path(path).read_bytes() == before and [file.name for file in Path().iterdir()] == [path]


def test_formulas():
    space = {"a": Real(1, 9, log=True), "wind": Real(0, 360, periodic=True), "b": stats.t(4), "k": Choice([2, -3])}
    texts = "min(y, 1, k) / a", "sqrt(y + 2) + y**5 + 2**y + k**3 + a**-1.5", "log10(a) * tan(wind / 400) + cos(b)", "2"
    outputs = {"y": 1} | {f"f{j}": Formula(text) for j, text in enumerate(texts)}
    check(fitted(space, lambda X: np.sin(X[:, 0] + X[:, 2]), 12, outputs=outputs, surrogate="gp"))
