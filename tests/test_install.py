"""The README's commands, run as they are written in a copy of the repository."""

import os
import shutil
import subprocess

import pytest

from tests.repository import ROOT, blocks

pytestmark = pytest.mark.slow


@pytest.fixture
def clone(tmp_path):
    if os.name != "posix" or not (ROOT / ".git").exists():
        pytest.skip("needs a POSIX shell, and git's list of the files")
    tracked = subprocess.check_output(["git", "ls-files", "-z"], cwd=ROOT, text=True)
    for name in tracked.split("\0"):
        if (ROOT / name).is_file():
            (tmp_path / "clone" / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, tmp_path / "clone" / name)
    return tmp_path / "clone"


def leave(path):
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()


def test_the_commands_work_in_either_order_and_uninstall_cleanly(clone):
    analyse, test = blocks(clone / "README.md", "sh")[0].splitlines()
    ours = ("PYTHON", "PYTEST", "NUMBA", "COVERAGE")
    environment = {name: value for name, value in os.environ.items() if not name.startswith(ours)}
    environment |= {
        # To save time, pip compiles no bytecode in advance and pytest runs one test.
        "PIP_COMPILE": "0",
        "PYTEST_ADDOPTS": "tests/base/test_compilation.py -k compiled_once",
        "PYTEST_XDIST_AUTO_NUM_WORKERS": "1",
    }

    def shell(command):
        done = subprocess.run(
            command, shell=True, cwd=clone, env=environment, capture_output=True, text=True
        )
        assert done.returncode == 0, f"{command}\n{done.stdout}\n{done.stderr}"
        return done.stdout

    def imported_from():
        """Return the file that `import pseudolik` would run, from outside the clone."""
        code = "import importlib.util as u; s = u.find_spec('pseudolik'); print(s and [s.origin])"
        return shell(f'.venv/bin/python -I -c "{code}"').strip()

    # An earlier build has left a module that no longer exists.
    leave(clone / "build/lib/pseudolik/removed.py")
    analysis = shell(analyse)
    [installed] = clone.glob(".venv/lib/*/site-packages/pseudolik")
    assert analysis and imported_from() == str([str(installed / "__init__.py")])
    assert not (installed / "removed.py").exists()

    editable = str([str(clone / "pseudolik/__init__.py")])
    assert " passed" in shell(test)
    assert imported_from() == editable and not installed.exists()
    assert shell(analyse.split("&&")[-1]) == analysis
    assert shell(analyse) == analysis
    shell(".venv/bin/pip uninstall -y pseudolik")
    assert imported_from() == "None"

    # Earlier releases kept compiled loops in the package, and pip leaves those behind.
    leave(installed / "solver/__pycache__/kernels.descend-12.py311.nbi")
    assert " passed" in shell(test)
    assert imported_from() == editable
