"""The README's and the manual's Python examples run, their links lead somewhere, and the example scripts work."""

import re
import runpy
import shutil
import sys
import types
from pathlib import Path

import pytest

import asktell

ROOT = Path(__file__).parent.parent
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]
BLOCK = re.compile(r"(<!-- not run.*?-->\s*)?```python\n((?s:.*?))```")


def code_of(page):
    return [code for skipped, code in BLOCK.findall(page.read_text(encoding="utf-8")) if not skipped]


@pytest.mark.parametrize(
    "page",
    [
        pytest.param(page, id=page.name, marks=[pytest.mark.slow] * (page.name != "README.md"))
        for page in PAGES
        if code_of(page)
    ],
)
def test_a_pages_examples_run(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    script = types.ModuleType("__main__")
    monkeypatch.setitem(sys.modules, "__main__", script)
    for code in code_of(page):
        exec(compile(code, page.name, "exec"), vars(script))


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_a_pages_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(encoding="utf-8"), flags=re.DOTALL)
    for file, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / file if file else page
        assert target.exists(), file
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(encoding="utf-8"), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w\- ]", "", text.lower()).replace(" ", "-") for text in headings]


def test_the_index_lists_every_page():
    index = (ROOT / "docs" / "index.md").read_text(encoding="utf-8")
    assert [page.name for page in PAGES[1:] if f"({page.name})" not in index] == ["index.md"]


@pytest.mark.parametrize("module", [asktell, asktell.criteria, asktell.surrogates, asktell.drivers])
def test_the_reference_has_every_public_name(module):
    reference = (ROOT / "docs" / "api.md").read_text(encoding="utf-8")
    names = [*module.__all__, *(name for name in vars(asktell.Designer) if not name.startswith("_"))]
    assert [name for name in names if not re.search(rf"`(Designer\.)?{name}\b", reference)] == []


@pytest.mark.slow
def test_the_piston_examples_error_falls(capsys):
    runpy.run_path(str(ROOT / "examples" / "piston.py"))
    errors = [float(error) for error in re.findall(r"([\d.]+)%", capsys.readouterr().out)]
    assert errors[-1] < min(errors[0] / 10, 2)


@pytest.mark.slow
def test_the_reactor_example_learns_both_outputs():
    example = runpy.run_path(str(ROOT / "examples" / "reactor.py"))
    truth = list(example["reactor"](**example["point"]).values())
    assert example["mean"][0] == pytest.approx(truth, rel=0.1)
    assert example["space"].feasible(example["designer"].X).all()


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("ngspice"), reason="needs ngspice")
def test_the_line_example_learns_a_waveform(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    example = runpy.run_path(str(ROOT / "examples" / "ngspice" / "line.py"))
    check = asktell.Designer(example["space"], outputs=asktell.Field(example["times"]), seed=1)
    asktell.run(check, example["ngspice"], budget=6, progress=False)
    misses = example["designer"].predict(check.X).mean - check.y
    assert (misses**2).mean() ** 0.5 < 0.08 * check.y.var(0).mean() ** 0.5


@pytest.mark.slow
def test_the_call_centre_examples_interval_holds_new_days(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("MPLBACKEND", "agg")
    example = runpy.run_path(str(ROOT / "examples" / "call_centre.py"))
    (low,), (high,) = example["designer"].predict(example["point"], noise=True).interval(0.8)
    assert 65 <= sum(low <= example["average_wait"](example["point"], seed) <= high for seed in range(100)) <= 93


@pytest.mark.slow
def test_the_adjoint_examples_gradients_pay(capsys):
    runpy.run_path(str(ROOT / "examples" / "adjoint.py"), run_name="__main__")
    with_them, without = map(int, re.findall(r"(\d+)%", capsys.readouterr().out))
    assert with_them < without / 2


@pytest.mark.slow
def test_the_coarse_mesh_of_the_plate_example_pays():
    example = runpy.run_path(str(ROOT / "examples" / "two_meshes.py"))
    designer, point = asktell.Designer(example["space"], seed=0), {"x": 0.35, "width": 0.1, "contrast": 4}
    asktell.run(designer, example["peak_temperature"], cost=6, progress=False)
    assert designer.predict(point).mean == pytest.approx(example["peak_temperature"](point | {"cells": 108}), rel=0.05)
    assert designer.diagnose().levels[24].gain > 1.5
