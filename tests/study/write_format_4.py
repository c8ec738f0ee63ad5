"""Writes the study `format_4` anew. Once a release writes that format, delete this file and keep the study."""

import shutil
from pathlib import Path

from asktell import Designer, Formula, Real

path = Path(__file__).with_name("format_4")
shutil.rmtree(path, ignore_errors=True)
space = {"wind": Real(0, 360, periodic=True), "speed": (1, 2)}
designer = Designer(space, outputs=["mass", "stress"], noise={"stress": "stochastic"}, seed=3, path=path)
designer.tell({"wind": [10, 20], "speed": [1, 2], "seed": [7, 2**40]}, [{"mass": 1}, {"mass": 2, "stress": None}])
designer.ask(4)
designer.tell_run(3, {"mass": 3})
designer.tell_run(4, None)
designer.amend(outputs={"mass": 1, "energy": Formula("mass * speed**2 / 2", unit="J"), "stress": 1, "cost": 1})
designer.tell_run(5, {"mass": 5, "stress": 50, "cost": None})
shutil.rmtree(path / "cache")
