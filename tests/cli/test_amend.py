import io
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import pandas as pd
import pytest

from asktell import Designer, Output
from asktell.study import Study


@pytest.fixture(autouse=True)
def wing(asktell):
    asktell("init wing --input a=0:1 --input kind=u,v --constraint 'a <= 0.9' --output lift=2 --surrogate gp --seed 0")
    asktell("tell wing -", stdin="a,kind,lift\n0.1,u,1\n0.5,v,20\n0.8,u,300\n")
    asktell("ask wing")


def test_options_change_what_they_name_and_keep_the_rest(asktell):
    line = "amend wing --input a=0.2:2 --input n=1:9:int --fill n=4 --fix kind=v --output drag:log:unit=counts"
    assert (
        asktell(f"{line} --constraint 'n >= 3' --noise lift=0.1").stderr
        == "Amended wing. It has the new output drag.\n"
    )
    assert "already has" in asktell(f"{line} --constraint 'n >= 3'").stderr
    asktell("tell wing --id 4 --value 7")
    settings = Study.open("wing").settings
    assert (settings.kinds, settings.noise) == ((Output(weight=2), Output(log=True, unit="counts")), (0.1, None))
    points = pd.read_csv(io.StringIO(asktell("ask wing -n 6").stdout))
    assert points["a"].between(0.2, 0.9).all() and set(points["kind"]) == {"v"} and points["n"].min() >= 3
    assert asktell("export wing").stdout.splitlines()[:2] == [
        "id,a,kind,n,lift,drag [counts],status,message",
        "1,0.1,u,4,1.0,,done,",
    ]
    asktell("amend wing --no-constraints --fix a=1.5 --criterion alm")
    assert re.search(r"a=1.5 \(fixed\).*drag \[counts\] in logarithms", asktell("status wing").stdout, re.DOTALL)
    assert set(pd.read_csv(io.StringIO(asktell("ask wing -n 2").stdout))["a"]) == {1.5}


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ("", "Say what to change"),
        ("--input c=0:1", "--fill c=VALUE"),
        ("--fix c=1", "no input 'c'"),
        ("--fix kind=w", "must be one of"),
        ("--input a=0.95:1", "feasible"),
        ("--output drag:log:weight=x", "An output cannot be"),
        ("--output drag --criterion ei", "several outputs"),
    ],
)
def test_a_mistake_changes_nothing(asktell, options, message):
    assert message in asktell(f"amend wing {options}", 2).stderr
    assert not Study.open("wing").settings.amended


def test_outputs_in_toml(asktell):
    Path("a.toml").write_text('[outputs]\nlift = "log:weight=3"\ndrag = { log = true, unit = "N" }\n')
    Path("b.toml").write_text('outputs = ["lift:log:weight=3", "drag:log:unit=N"]\n[inputs]\nx = [0, 1]\n')
    asktell("amend wing --config a.toml")
    asktell("init other --config b.toml")
    for name in "wing", "other":
        assert Study.open(name).settings.kinds == (Output(log=True, weight=3), Output(log=True, unit="N"))


@pytest.mark.slow
def test_an_outputs_unit_is_shown_and_checked(asktell):
    asktell("amend wing --output lift:log:unit=kN")
    assert "lift in kN" in asktell("tell wing -", 2, stdin="id,lift (N)\n4,5\n").stderr
    assert "lift in kN" in asktell("run wing --budget 4 -- echo lift = 5 N").stderr
    asktell("tell wing -", stdin="id,lift\n,kilonewtons\n4,5\n")
    assert "Nothing new" in asktell("tell wing -", stdin=asktell("export wing").stdout).stderr
    table = pd.read_csv(io.StringIO(asktell("predict wing -", stdin="a,kind\n0.3,u\n").stdout))
    assert list(table)[2:] == [f"{figure} [kN]" for figure in ("mean", "std", "low", "high")]
    assert 0 < table["low [kN]"][0] < table["mean [kN]"][0] < table["high [kN]"][0]
    assert json.loads(asktell("export wing --json").stdout)[3]["lift"] == 5
    ax = Designer.open("wing").plot("mean", inputs="a").axes[0]
    assert (ax.get_ylabel(), ax.get_yscale()) == ("lift (kN)", "log")
    assert "<h2>lift (kN)</h2>" in asktell("report wing -o -").stdout


@pytest.mark.slow
@pytest.mark.skipif(not shutil.which("gfortran"), reason="needs gfortran")
def test_the_manuals_call_from_fortran(tmp_path):
    page = (Path(__file__).parents[2] / "docs" / "export.md").read_text(encoding="utf-8")
    (folder := tmp_path / "new").mkdir()
    (folder / "main.f90").write_text(re.search(r"```fortran\n(.*?)```", page, re.DOTALL)[1])
    python, shell = ("".join(re.findall(rf"```{kind}\n(.*?)```", page, re.DOTALL)) for kind in ("python", "sh"))
    subprocess.run([sys.executable, "-c", python], cwd=folder, check=True)
    script = f'asktell() {{ "$0" -m asktell "$@"; }}\n{shell}'
    printed = subprocess.run(["sh", "-ec", script, sys.executable], cwd=folder, stdout=-1, check=True).stdout
    expected = Designer.open(folder / "wing").predict([0.5, 4, "rough"]).mean[0]
    assert list(map(float, printed.split())) == pytest.approx(expected, rel=1e-7)


def test_an_output_gets_the_options_that_are_stated_and_keeps_the_rest(asktell):
    def lift(options):
        asktell(f"amend wing {options}")
        return Study.open("wing").settings.kinds[0]

    assert lift("--output lift:log") == Output(log=True, weight=2)
    assert lift("--output lift:unit=kN") == lift("--output lift --output drag:log") == Output(True, "kN", 2)
    assert lift("--output lift:log=false") == Output(False, "kN", 2)
    assert ":log=false" in asktell("amend wing --output lift:nolog", code=2).stderr


def test_a_table_from_before_an_input_was_added_serves_only_for_runs_of_that_time(asktell):
    (pending,) = Designer.open("wing").pending
    asktell("amend wing --input n=1:9:int --fill n=4")
    assert "--set n=VALUE" in asktell("tell wing -", stdin="a,kind,lift\n0.123,u,5\n", code=2).stderr
    asktell("tell wing -", stdin=f"a,kind,lift\n{pending.x[0]},{pending.x[1]},5\n")
    assert Designer.open("wing").runs[3].y == 5


def test_a_new_call_of_run_must_pass_an_added_input_on(asktell):
    asktell("amend wing --input n=1:9:int --fill n=4")
    assert "gained the input n" in asktell("run wing --budget 6 -- echo {a} {kind}", code=2).stderr
