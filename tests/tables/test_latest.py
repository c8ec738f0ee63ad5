"""The one result, CL = 0.5 and CD = 0.008, in what a solver leaves behind."""

import gzip
import io

import numpy as np
import pytest

from asktell import InputError
from asktell.tables.latest import END_BYTES, read_latest

SU2 = """\
Reading the mesh, with 5233 points. CL and CD are monitored.
+---------------------------------------------+
|  Inner_Iter|  rms[Rho]|       CD|       CL|
+---------------------------------------------+
|           0|     -2.1 |   0.0900|    0.100|
Reversed flow on 12 faces
|         411|     -8.0 |   0.0080|    0.500|

All convergence criteria satisfied.
|  Field |  Value | Criterion | Converged |
|rms[Rho]|   -8.0 |      < -8 |       Yes |
Elapsed: 12.5
"""


def npy(values):
    np.save(file := io.BytesIO(), values)
    return file.getvalue()


@pytest.fixture
def read(tmp_path):
    def read(name, content, outputs=("CL", "CD"), **renamed):
        (tmp_path / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        values, doubt = read_latest(tmp_path / name, outputs, renamed)
        return [values.get(name) for name in outputs] if isinstance(values, dict) else values, doubt

    return read


FILES = [
    ("out.dat", "# Cd Cl\n0.008 0.5\n"),
    ("out.txt", "CD CL\n9 9\n0.008 0.5"),
    ("stdout.txt", "Starting\n# final: Cd Cl\n0.008 0.5\n"),
    ("stdout.txt", "Computing CD and CL\n0.5 0.008\n"),
    ("stdout.txt", "iteration CD CL\n1 9 9\n2 0.008 0.5\n0.5 0.008\n"),
    ("stdout.txt", '{"event": "start"}\n0.5, 0.008\n'),
    ("stdout.txt", '{\n "CD": 0.008,\n "CL": 0.5\n}\n'),
    ("stdout.txt", SU2),
    (
        "stdout.txt",
        "Status: running\nCL = 9  CD = 9\n[INFO] step 5: CL = 0.5  CD = 8.0D-03 => CDf = 9\n0 tests failed\n",
    ),
    ("stdout.txt", "CL = 0.5 N CD = 0.008 N\ndelta CL = 1e-9\nCd(f) = 9\n# CL = 9\n"),
    ("stdout.txt", "cd                  =  8.000000e-03 at=  1.0e+04\ncl   =  5.000000e-01\n412\n"),
    ("stdout.txt", "CL: 0.5\r\nCD: 0.008\r\n".encode("utf-16")),
    ("out.dat", "5.0000E-018.0000E-03\n"),
    ("out.dat", "  it  CD  CL\n  -  -  -\n-1.0E+00 8.0E-03 5.0E-01\n"),
    ("out.dat", "# Time\tCd\tCd(f)\tCl\n100\t9\t9\t9\n200\t0.008\t9\t0.5\n"),
    ("out.dat", "# Time\t(CD CS CL)\n100\t(9 9 9)\n200\t(0.008 0 0.5)\n"),
    ("out.dat", 'VARIABLES = "CD" "CL"\nZONE I=2, F=BLOCK\n9 0.008\n9 0.5\n'),
    ("out.csv", "Sweep 3\nstep,CD,CL,status\n[-],[-],[-],\n1,9,9,running\n2,0.008,0.5,converged\n"),
    ("out.csv", "CD,0.008\nCL,0.5\n"),
    ("out.csv.gz", gzip.compress(b"CD,CL\n0.008,0.5\n")),
    ("out.json", '{"cl": 0.5, "cd": 0.008, "residuals": {"CL": 9}, "history": [{"CL": 9, "CD": 9}]}'),
    ("out.json", '{"CL": [9, 0.5], "CD": [9, 0.008]}'),
    ("out.npy", npy([0.5, 0.008])),
    ("out.npy", npy([[9, 9], [0.5, 0.008]])),
    ("out.npy", npy(np.array([(0.008, 0.5)], dtype=[("CD", float), ("CL", float)]))),
]


@pytest.mark.parametrize(("name", "content"), FILES, ids=range(len(FILES)))
def test_the_result_is_found(read, name, content):
    assert read(name, content) == ([0.5, 0.008], None)


DOUBTFUL = [
    ("out.csv", "step,CD,CL\n1,9,9\n2,0.008\n", "each column"),
    ("out.dat", "step CD CL\n1 9 9\n2 0.008", "cut short"),
    ("out.dat", "step CD CL\n1 9 9\n2 0.008\nKilled\n", "each column"),
    ("out.dat", "step CD CL\n1 9 9\n2 0.008 ******\n", "not a number"),
    ("out.dat", " alpha CL CD\n ----- -- --\n", "not a number|no last row"),
    ("out.dat", "# CD lift\n0.008 0.5\n", "may be CD, lift or CL, CD"),
    ("out.dat", "step CD CL\n1 9 9\nx y z\n1 2 3\nDone\n", "another table"),
    ("out.csv", "drag,lift\n0.008,0.5\n", "--rename"),
    ("out.csv", "CD,CL,status\n93.1,812.5,diverged\n", "status: diverged"),
    ("out.json", '{"CL": 1, "CD": 1, "converged": false}', "converged: False"),
    ("stdout.txt", "CL = 9\nCD = 9\nstatus = not converged\n", "not converged"),
    ("stdout.txt", "CL = 9\nCD = 9\nERROR: negative pressure\n", "negative pressure"),
    ("stdout.txt", "Cd(f) = 9\nCd(r) = 9\nCL = 1\n", "Pick one"),
]


@pytest.mark.parametrize(("name", "content", "message"), DOUBTFUL, ids=range(len(DOUBTFUL)))
def test_what_is_not_plainly_the_result_is_no_result(read, name, content, message):
    with pytest.raises(InputError, match=message):
        read(name, content)


def test_other_names_are_doubted_until_they_are_renamed(read):
    content = "# drag lift\n0.008 0.5\n"
    assert read("out.dat", content) == ([0.008, 0.5], "The columns drag, lift were taken for CL, CD.")
    assert read("out.dat", content, drag="CD", lift="CL") == ([0.5, 0.008], None)
    assert read("log", "Total lift = 0.5\nCL = 9\nCD = 0.008\n", **{"Total lift": "CL"}) == ([0.5, 0.008], None)


def test_of_a_long_file_only_the_header_and_the_end_count(read):
    count = END_BYTES // 16
    assert read("out.dat", "# Time Cd Cl\n" + f"{1:>40} 9 9\n" * count + "2 0.008 0.5\n") == ([0.5, 0.008], None)
    assert read("log", "CD = 9\n" + f"{'solving':<40}\n" * count + "CL = 0.5\n") == ([0.5, None], None)
