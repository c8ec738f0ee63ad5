"""Amendments among real processes that tell, amend too, and are killed."""

import subprocess
import sys
import time

import numpy as np
import pytest

from asktell import Designer

AMENDER = """
import sys
from asktell import Designer, InputError
designer = Designer.open("study")
print(flush=True)
for step in range(int(sys.argv[2])):
    name = f"{sys.argv[1]}{step}"
    while name not in designer.space.names:
        try:
            designer.amend(designer.space.inputs | {name: (0, 99)}, fill={name: step})
        except InputError as error:
            assert "lacks" in str(error)  # the input that a rival has just added
"""
TELLER = """
import time
from asktell import Designer
designer = Designer.open("study")
print(flush=True)
for step in range(40):
    time.sleep(0.02)
    designer.tell([step / 40], [step])
"""


@pytest.fixture
def start(tmp_path):
    Designer({"a": (0, 1)}, path=tmp_path / "study")
    return lambda *words: subprocess.Popen([sys.executable, "-c", *words], cwd=tmp_path, stdout=subprocess.PIPE)


def check(designer):
    for name, column in zip(designer.space.names[1:], designer.X.T[1:], strict=True):
        assert set(column) == {int(name[1:])}
    np.testing.assert_array_equal(designer.X[:, 0], designer.y / 40)


def test_amendments_and_results_race(start, tmp_path):
    (teller := start(TELLER)).stdout.readline()
    processes = [teller, start(AMENDER, "p", "12"), start(AMENDER, "q", "12")]
    assert [process.communicate(timeout=120) and process.returncode for process in processes] == [0] * 3
    designer = Designer.open(tmp_path / "study")
    assert designer.X.shape == (40, 25)
    check(designer)


@pytest.mark.slow
def test_a_killed_amendment_is_recorded_wholly_or_not_at_all(start, tmp_path):
    start(TELLER).communicate(timeout=120)
    for letter, pause in zip("bcdefghijklmnopqrstu", np.random.default_rng(0).uniform(0, 0.03, 20), strict=True):
        with start(AMENDER, letter, "50") as amender:
            amender.stdout.readline()
            time.sleep(pause)
            amender.kill()
        designer = Designer.open(tmp_path / "study")
        assert len(designer.y) == 40
        check(designer)
