"""Whether a row is a result at all, and of which run."""

import numpy as np
import pytest

from asktell import DataWarning, InputError

SPACE = {"mach": (0.3, 6), "alpha": (-5, 15)}
WORDS = {
    "done": ["converged", "COMPLETED", "OK", "Converged in 412 iterations", "finished normally", "no errors"],
    "failed": [
        *("diverged", "ERROR", "TIMEOUT", "Not Converged", "OUT_OF_MEMORY", "error: no mesh", "FAILED (code 3)"),
        *(
            "solution diverged",
            "timed-out",
            "max_iter",
            "finished (not converged)",
            "Completed with NaN",
            "done: out of memory",
        ),
    ],
    "pending": ["running", "queued", "PENDING", "in progress", "PD"],
    "cancelled": ["CANCELLED by 501", "NODE_FAIL", "preempted"],
}


@pytest.mark.filterwarnings("ignore:.*left out because of their status")
@pytest.mark.parametrize(("word", "status"), [(word, status) for status in WORDS for word in WORDS[status]])
def test_the_usual_words_for_a_status(make, tell, word, status):
    study = make({"a": (0, 1)})
    assert tell(study, f"a,y,status\n0.5,7,{word}\n") == [(0.5, 7 if status == "done" else None)]
    assert study.runs[0].status == status
    assert study.runs[0].message == (f"status: {word}" if status == "failed" else None)


def test_an_unfinished_run_is_told_later_and_a_failed_one_needs_no_number(make, tell):
    study = make({"a": (0, 1)})
    tell(study, "a,y,State\n0.25,,RUNNING\n0.5,******,diverged\n")
    assert [run.status for run in study.runs] == ["pending", "failed"]
    assert tell(study, "a,y,State\n0.25,3,COMPLETED\n0.5,******,diverged\n") == [(0.25, 3), (0.5, None)]


def test_any_other_status_is_named(make, tell):
    with pytest.warns(DataWarning, match="line 3: 3 row.*'wobbly', 'done or running', '2'"):
        found = tell(make({"a": (0, 9)}), "a,y,status\n0,1,ok\n1,1,wobbly\n2,1,done or running\n3,1,2\n")
    assert found == [(a, 1) for a in range(4)]


def test_a_column_of_flags_is_a_status_but_a_physical_state_is_not(make, tell):
    with pytest.warns(DataWarning, match="left out"):
        assert tell(make({"a": (0, 9)}), "a,y,status,converged\n1,5,ok,1\n2,5,ok,0\n") == [(1, 5), (2, None)]
    assert tell(make({"a": (0, 9)}), "a,y,state,flow_state\n1,5,liquid,failed\n") == [(1, 5)]


@pytest.fixture
def asked(make, ask):
    study = make(SPACE, outputs="lift")
    ask(study, [[1.2345678, 2.0], [4.0, 11.0]])
    return study


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("ID,Ma,AoA,lift\n1,0.8,4,0.5\n2,0.9,8,0.9\n", "Ma, AoA look like inputs.*--trust-ids"),
        ("ID,Mach,AoA,lift\n1,0.8,4,0.5\n2,0.9,8,0.9\n", "Run 1 has mach = 1.2345678, not 0.8"),
    ],
)
def test_someone_elses_ids_are_refused(asked, tell, content, message):
    with pytest.raises(InputError, match=message):
        tell(asked, content)
    assert [run.status for run in asked.runs] == ["pending"] * 2
    found = tell(asked, content.replace("Mach", "Ma"), ignore_ids=True, renamed={"Ma": "mach", "AoA": "alpha"})
    assert found[2:] == [(0.8, 4, 0.5), (0.9, 8, 0.9)]


@pytest.mark.parametrize(
    "columns",
    [
        "AoA,lift\n1,4,0.5\n2,8,0.9",
        "step_height,wall_temp,lift\n1,250,900,0.5\n2,270,900,0.9",
        "lift,CD,CM\n1,0.5,1,4\n2,0.9,2,8",
    ],
)
def test_a_weaker_doubt_gets_a_warning(asked, tell, columns):
    with pytest.warns(DataWarning, match="by its ids alone"):
        tell(asked, f"id,{columns}\n")


@pytest.mark.parametrize(
    ("content", "options"),
    [
        ("id,Ma,AoA,lift\n1,1.235,2,0.5\n2,4,11,0.9\n", {}),
        ("id,mach,CD,CM,lift\n1,1.235,2,1,0.5\n2,4,3,1,0.9\n", {}),
        ("id,minutes,iterations,host,lift\n1,3,4,a,0.5\n2,5,7,b,0.9\n", {}),
        ("id,CD,CM,lift\n1,0.8,4,0.5\n2,0.9,8,0.9\n", {"trust_ids": True}),
    ],
)
def test_our_own_ids_pass_in_silence(asked, tell, content, options):
    assert tell(asked, content, **options) == [(1.2345678, 2, 0.5), (4, 11, 0.9)]


def test_a_moved_point_is_told_under_its_id_when_the_user_says_so(asked, tell):
    content = "id,alpha,lift\n1,2.5,0.5\n2,,0.9\n"
    with pytest.raises(InputError, match="--moved"):
        tell(asked, content)
    for _ in range(2):
        assert tell(asked, content, moved=True) == [(1.2345678, 2.5, 0.5), (4, 11, 0.9)]
    np.testing.assert_array_equal(asked.table().asked, [[1.2345678, 2], [4, 11]])
    with pytest.warns(DataWarning, match="outside the bounds"):
        asked.tell_run(2, 0.9, x={"mach": 7})
    assert asked.runs[1].inputs == {"mach": 7, "alpha": 11}
    with pytest.raises(InputError, match="no input 'Mach'"):
        asked.tell_run(2, 0.9, x={"Mach": 7})
