import shlex

import pytest

from adabatch_mp._cli import main


@pytest.fixture
def adabatch(capsys, tmp_path, monkeypatch):
    """Runs a command line in an empty folder, checks its status, and returns what it printed."""
    monkeypatch.chdir(tmp_path)

    def run(line, status=0):
        try:
            result = main(shlex.split(line))
        except SystemExit as stop:
            result = stop.code
        output = capsys.readouterr()
        assert result == status, output.err
        return output

    return run
