import shlex

import pytest
from click.testing import CliRunner

from asktell.cli import main


@pytest.fixture
def asktell(tmp_path, monkeypatch):
    """Runs a command line in an empty folder, and checks its exit code."""
    monkeypatch.chdir(tmp_path)

    def asktell(line, code=0, stdin=None):
        result = CliRunner().invoke(main, shlex.split(line), input=stdin, catch_exceptions=False)
        assert result.exit_code == code, result.output
        assert not (code and result.stdout)
        return result

    return asktell
