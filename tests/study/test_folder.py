import errno
import json
import os
import shutil
from pathlib import Path

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from asktell import Choice, Designer, Formula, InputError, Integer, Output, Real, Sobol, StorageError
from asktell.study import Recipe, Study

STORED = Path(__file__).with_name("format_1")


@pytest.fixture
def study(make, ask, tmp_path):
    """Three events: an ask of three runs, and a result for each of the first two."""
    study = make(path=tmp_path / "study")
    ask(study, 3)
    study.tell_run(1, 1.5)
    study.tell_run(2, 2.5)
    return study


def event(study, number):
    return study.path / "events" / f"{number:08d}.json"


@given(values=st.lists(st.floats(allow_nan=False, allow_infinity=False), min_size=1, max_size=5), text=st.text())
def test_floats_and_text_are_exact(make, ask, tmp_path_factory, values, text):
    study = make([(0, 1)], tmp_path_factory.mktemp("exact"), outputs=[f"y{index}" for index in range(len(values))])
    (run,) = ask(study, 1)
    study.tell_run(1, values, message=text)
    opened = Study.open(study.path)
    assert opened.table().y.tobytes() == np.array(values).tobytes()
    assert (opened.runs[0].x, opened.runs[0].message) == (run.x, text or None)


def test_a_study_in_format_1_opens_and_carries_on(tmp_path):
    study = Study.open(shutil.copytree(STORED, tmp_path / "study"))
    settings = study.settings
    assert settings.space.inputs == {
        "mach": Real(0.3, 6),
        "Re": Real(1e4, 1e7, log=True),
        "gap": Real(0, 1, step=0.25),
        "ribs": Integer(2, 12),
        "alloy": Choice(["steel", "Ti-6Al-4V"]),
    }
    assert (settings.outputs, list(settings.weights), settings.noise) == (("lift", "drag"), [2, 1], (None, 0.01))
    assert (settings.criterion, settings.surrogate) == (Recipe("ei", {"maximize": True, "output": "lift"}), "gp")
    assert (settings.initial, settings.seed, settings.candidates.shape) == (Sobol(4), 7, (10, 5))
    assert settings.space.missing == ("buildable",)
    assert settings.space.to_json()["linear"] == [{"A": [1, 0, 0, 0.5, 0], "lb": None, "ub": 10}]
    table, nan = study.table(), np.nan
    assert list(table.status) == ["done", "done", "failed", "cancelled", "retracted", "done", "pending", "done"]
    np.testing.assert_array_equal(table.y[[0, 1, 5, 7]], [[0.1 + 0.2, -1e-300], [2, nan], [6, 0.6], [8, 0.8]])
    np.testing.assert_array_equal(table.noise[0], [0.05, nan])
    assert list(table.X[1]) == [1.333, 20000, 0.25, 3, "Ti-6Al-4V"]
    assert list(table.asked[1]) == [4 / 3, 20000, 0.25, 3, "Ti-6Al-4V"]
    assert (study.runs[2].message, study.runs[6].owner) == ("mesh ≠ geometry\nsee the log", "node7")

    study.tell_run(7, [7, 0.7])
    designer = Designer.open(study.path, constraints=[lambda X: X[:, 3] < 12])
    (run,) = designer.ask_runs(1)
    assert run.id == 9
    assert list(run.x) in settings.candidates[7:].tolist()


def test_a_study_in_format_2_opens_and_carries_on(tmp_path):
    designer = Designer.open(shutil.copytree(STORED.with_name("format_2"), tmp_path / "study"))
    settings, nan = Study.open(designer.path).settings, np.nan
    assert settings.kinds == (Output(weight=2), Output(log=True, unit="counts"), Output())
    assert (settings.outputs, settings.noise, settings.since) == (
        ("lift", "drag", "moment"),
        (None, None, 0.25),
        (1, 1, 6),
    )
    assert designer.X[[0, 1, 4]].tolist() == [[1, 10, 2e4, "steel"], [2, 10, 3e5, "lead"], [3, 20, 3e5, "Ti-6Al-4V"]]
    expected = [[0.1, 120, nan], [0.2, 95.5, nan], [0.3, nan, nan], [0.4, 80, nan], [0.6, 70, -1.5]]
    np.testing.assert_array_equal(designer.y, expected)
    assert designer.runs[0].noise[1] == 0.5 and Study.open(designer.path).records[1].trusted
    designer.tell_run(5, [0.5, 75])
    mach, flap, Re, alloy = designer.ask(8).T
    assert set(Re) == {3e5} and set(alloy) == {"steel", "Ti-6Al-4V"} and max(mach) <= 4 and max(mach + flap / 10) <= 6


@pytest.mark.slow
def test_a_stored_study_with_a_field_distributions_and_a_fidelity_opens_and_carries_on(tmp_path):
    designer = Designer.open(shutil.copytree(STORED.with_name("format_2_field"), tmp_path / "study"))
    space, loads = designer.space, np.array([40, 50, 60, 45, 58])
    assert space.inputs["load"].distribution.median() == pytest.approx(50) and space.correlation == {
        ("load", "gap"): 0.4
    }
    assert (
        space.fidelity.costs == {"coarse": 0.1, "fine": 1} and list(designer.X[:5, 2]) == ["coarse"] * 3 + ["fine"] * 2
    )
    np.testing.assert_array_equal(designer.y["stress"], [*2 * loads, 99])
    np.testing.assert_allclose(designer.y["sag"], [*np.outer(loads / 8, [0, 1, 2, 4]), [0, 6, 12, np.nan]])
    designer.tell_run(7, {"stress": 91, "sag": [0, 5, 11, 23]})
    assert designer.ask_runs()[0].id == 8 and 0 <= designer.probability().value <= 1


def test_a_study_in_format_3_opens_and_carries_on(tmp_path):
    designer = Designer.open(shutil.copytree(STORED.with_name("format_3"), tmp_path / "study"))
    space = designer.space
    assert [repr(space.inputs[name]) for name in ("load", "cracks")] == ["gumbel(mean=60, cov=0.1)", "poisson(mu=2)"]
    assert space.inputs["alloy"] == Choice(["steel", "lead"], probabilities=[0.9, 0.1])
    assert designer.runs[1].inputs == {"load": 70, "gap": 3.5, "cracks": 4, "cycles": 90_000, "alloy": "lead"}
    assert designer.y.tolist() == [1.5, 2.5, 3.5] and designer.runs[2].gradient[0] == 0.25
    *numbers, alloy = space.draw(4096, np.random.default_rng(0)).T
    assert np.mean(numbers, 1).tolist() == pytest.approx([60, 1.25, 2, 10_000], rel=0.01)
    assert np.mean(alloy == "lead") == pytest.approx(0.1, abs=0.001) and not ((numbers[1] > 1) & (numbers[1] < 3)).any()
    designer.tell_run(4, 4.5)
    assert [run.seed is None for run in designer.runs] == [True] * 4 + [False]
    assert designer.ask_runs()[0].id == 6 and designer.runs[4].seed == 1711684150


def test_an_angle_and_a_pareto_criterion_in_format_3_open_and_carry_on(tmp_path):
    designer = Designer.open(shutil.copytree(STORED.with_name("format_3_pareto"), tmp_path / "study"))
    assert designer.space.inputs["wind"].periodic and designer.X[:, 0].tolist() == [10, 100, 200, 350]
    assert [run.id for run in designer.pareto().runs] == [2, 3] and designer.ask_runs()[0].id == 5


def test_a_study_in_format_1_can_be_amended(tmp_path):
    study = Study.open(shutil.copytree(STORED, tmp_path / "study"))
    before = study.runs
    study.amend(study.settings.space.inputs | {"mach": (0.3, 9)}, None, {"noise": {"lift": 0}}, lambda settings: None)
    opened = Study.open(study.path)
    assert opened.runs == before and opened.settings.noise == (0, 0.01) and opened.settings.space.missing
    assert opened.settings.to_json()["candidates"] == Study.open(STORED).settings.to_json()["candidates"]


def test_a_study_in_format_4_opens_and_carries_on(tmp_path):
    study = Study.open(shutil.copytree(STORED.with_name("format_4"), tmp_path / "study"))
    assert study.table().tried.tolist() == [[1, 0, 0], [1, 1, 0], [1, 0, 0], [1, 1, 1], [1, 1, 1], [0, 0, 0]]
    assert [run.seed for run in study.runs[:2]] == [7, 2**40] and study.settings.space.inputs["wind"].periodic
    assert study.settings.with_formulas.outputs == ("mass", "energy", "stress", "cost")
    assert study.settings.formulas == {"energy": Formula("mass * speed**2 / 2", unit="J")}
    study.tell_run(1, {"stress": 10, "cost": None})
    assert study.table().tried[0].all() and Designer.open(study.path).ask_runs()[0].id == 7


def test_an_earlier_format_has_a_failure_only_where_the_output_was_asked_for(tmp_path):
    study = Study.open(shutil.copytree(STORED.with_name("format_2"), tmp_path / "study"))
    assert [bool(run.asked) for run in study.records[:3]] == [False] * 3
    assert study.table().tried[:3].tolist() == [[1, 1, 0], [1, 1, 0], [1, 0, 0]]
    tried = study.table().tried.tolist()
    study.amend(None, None, {"seed": 1}, lambda settings: None)
    assert Study.open(study.path).table().tried.tolist() == tried
    asked = Study.open(STORED)
    assert asked.records[1].asked and np.isnan(asked.table().y[1, 1]) and asked.table().tried[1, 1]


@pytest.mark.parametrize("name", ["format_1", "format_2", "format_3"])
def test_an_earlier_format_is_raised_by_the_first_write_and_not_by_reading(tmp_path, name):
    path = shutil.copytree(STORED.with_name(name), tmp_path / "study")
    before, study, other = json.loads((path / "study.json").read_text()), Study.open(path), Study.open(path)
    assert study.runs and json.loads((path / "study.json").read_text()) == before
    study.retract(1)
    other.retract(2)
    assert json.loads((path / "study.json").read_text()) == before | {"format": 4}
    assert Study.open(path).records == study.records


def test_a_reopened_study_asks_what_an_unbroken_one_does(tmp_path):
    options = {"surrogate": "gp", "initial": 4, "seed": 3}
    unbroken = Designer([(0, 1)], **options)
    Designer([(0, 1)], **options, path=tmp_path)
    for n in (3, 2, 2, 1):
        X = unbroken.ask(n)
        np.testing.assert_array_equal(Designer([(0, 1)], path=tmp_path).ask(n), X)
        unbroken.tell(X, np.sin(9 * X[:, 0]))
        Designer.open(tmp_path).tell(X, np.sin(9 * X[:, 0]))
    assert Study.open(tmp_path).warm is not None


def test_saving_keeps_everything_and_carries_on_there(make, ask, tmp_path):
    study = make()
    runs = ask(study, 3, owner="me")
    study.tell(runs[0].x.round(5), 1, noise=0.1)
    study.keep_warm([1.5])
    study.save(tmp_path / "a" / "b")
    study.save(tmp_path / "a" / "b")
    study.cancel(2)
    opened = Study.open(tmp_path / "a" / "b")
    assert (opened.records, opened.warm, opened.settings.seed) == (study.records, [1.5], study.settings.seed)
    assert [run.status for run in opened.runs] == ["done", "cancelled", "pending"]


def test_saving_never_overwrites(make, study):
    before = study.runs
    for other in (make(), make(seed=study.settings.seed)):
        other.tell([0.5, 0.5], 1)
        with pytest.raises(InputError, match="holds another study"):
            other.save(study.path)
        assert other.path is None
    assert study.runs == before


def test_a_relative_path_survives_a_change_of_directory(make, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    study = make(path="here")
    monkeypatch.chdir(tmp_path.parent)
    study.tell([0.5, 0.5], 1)
    assert len(Study.open(tmp_path / "here").runs) == 1


def test_a_wrong_path_is_refused(make, tmp_path):
    (tmp_path / "file").touch()
    for path in (tmp_path, tmp_path / "absent", tmp_path / "file"):
        with pytest.raises(InputError, match="no study at"):
            Study.open(path)
    with pytest.raises(InputError, match="is a file"):
        make(path=tmp_path / "file")
    assert os.listdir(tmp_path) == ["file"]


@pytest.mark.parametrize(
    "damage",
    [
        lambda text: "",
        lambda text: text[:-20],
        lambda text: "\0" * len(text),
        lambda text: "[]",
        lambda text: text.replace('"done"', '"gone"'),
        lambda text: text.replace('"x": [', '"x": [1, '),
        lambda text: text.replace("[1.5]", '["1.5"]'),
        lambda text: text.replace("[1.5]", "[NaN]"),
        lambda text: text.replace('"y"', '"z"'),
    ],
)
def test_a_damaged_event_is_named(study, damage):
    event(study, 2).write_text(damage(event(study, 2).read_text()))
    with pytest.raises(StorageError, match=r"00000002\.json is damaged"):
        Study.open(study.path)


@pytest.mark.parametrize(("number", "cache"), [(1, False), (3, True)])
def test_a_missing_event_is_named(study, number, cache):
    event(study, number).unlink()
    if not cache:
        event(study, 2).unlink()
        shutil.rmtree(study.path / "cache")
    with pytest.raises(StorageError, match=rf"0000000{number}\.json is missing"):
        Study.open(study.path)


def test_the_repair_that_the_error_suggests_keeps_the_other_results(study):
    event(study, 1).write_text('{"runs": []}')
    assert [(run.id, run.y) for run in Study.open(study.path).runs] == [(1, 1.5), (2, 2.5)]


def test_lost_or_damaged_settings_are_named_and_not_replaced(make, study):
    (study.path / "study.json").write_text('{"format": 1}')
    with pytest.raises(StorageError, match=r"study\.json is damaged"):
        make(path=study.path)
    (study.path / "study.json").unlink()
    with pytest.raises(StorageError, match=r"study\.json is missing"):
        make(path=study.path)


def test_a_newer_format_is_refused(study):
    (study.path / "study.json").write_text(json.dumps({"format": 99, "all": "different"}))
    with pytest.raises(StorageError, match=r"format 99.*Upgrade"):
        Study.open(study.path)


def test_the_cache_and_stray_files_do_not_matter(study):
    study.keep_warm({"scale": 1})
    for name in ("cache/warm.json", "cache/latest", "events/.a1.tmp", "events/00000009.json~", "notes.txt"):
        (study.path / name).write_bytes(b"\xff{")
    opened = Study.open(study.path)
    assert (opened.runs, opened.warm) == (study.runs, None)


def test_a_study_that_was_replaced_is_not_written_to(make, study):
    shutil.rmtree(study.path)
    make(path=study.path, seed=study.settings.seed)
    with pytest.raises(StorageError, match="removed or replaced"):
        study.tell_run(3, 1)
    assert Study.open(study.path).runs == ()


def test_files_are_open_to_the_group_as_the_umask_allows(make, tmp_path):
    old = os.umask(0o002)
    try:
        make(path=tmp_path / "study").tell([0.5, 0.5], 1)
    finally:
        os.umask(old)
    assert all(path.stat().st_mode & 0o060 == 0o060 for path in tmp_path.rglob("*"))


@pytest.mark.parametrize("code", [errno.EEXIST, errno.EIO])
def test_a_link_that_succeeds_but_reports_failure_is_not_repeated(study, ask, monkeypatch, code):
    def retried_link(source, target, link=os.link):
        link(source, target)
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(os, "link", retried_link)
    assert [run.id for run in ask(study, 1)] == [4]
    assert len(Study.open(study.path).runs) == len(os.listdir(study.path / "events")) == 4


def test_a_result_is_synced_before_and_after_it_gets_its_name(study, monkeypatch):
    named = []
    monkeypatch.setattr(os, "fsync", lambda descriptor: named.append(event(study, 4).exists()))
    study.tell_run(3, 1)
    assert named == [False, True]
