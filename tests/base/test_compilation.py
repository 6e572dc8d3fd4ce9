"""The cache of compiled loops saves a compilation, or else changes nothing."""

import importlib
import os
import pkgutil
import shutil
import subprocess
import sys
from pathlib import Path

import numba
import numpy as np
import pytest

import pseudolik
from pseudolik.base import compilation

pytestmark = pytest.mark.filterwarnings("error")
posix = pytest.mark.skipif(os.name != "posix", reason="needs POSIX's owners and limits")

SOURCE = """
FACTOR = 2

@kernel
def scaled(x):
    return FACTOR * x

@kernel
def first(values, shift=0):
    return scaled(values[0]) + shift
"""
SIGNED = np.array([-9], np.int8)
UNSIGNED = SIGNED.view(np.uint8)  # the same byte, read as 247


def define(source=SOURCE):
    """Return the globals of a module with new kernels, as another process would have them."""
    scope = {"__name__": __name__, "kernel": compilation.kernel}
    exec(source, scope)
    return scope


def run(values=SIGNED, source=SOURCE):
    """Return a new kernel's answer, and whether it was loaded or compiled."""
    first = define(source)["first"]
    return first(values), "loaded" if first.stats.cache_hits else "compiled"


@pytest.fixture
def parent(tmp_path, monkeypatch):
    """An empty NUMBA_CACHE_DIR."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(tmp_path))
    return tmp_path


def files(parent, name=""):
    return sorted(parent.glob(f"pseudolik-*/{name}*"))


def test_each_type_of_argument_is_compiled_once(parent):
    settings = dict(vars(numba.config))
    assert [run(SIGNED), run(UNSIGNED)] == [(-18, "compiled"), (494, "compiled")]
    assert [run(UNSIGNED), run(SIGNED)] == [(494, "loaded"), (-18, "loaded")]
    assert vars(numba.config) == settings


def test_every_kernel_of_the_package_can_be_cached():
    kernels = {
        value
        for module in pkgutil.walk_packages(pseudolik.__path__, "pseudolik.")
        if "@kernel" in Path(module.module_finder.find_spec(module.name).origin).read_text("utf-8")
        for value in vars(importlib.import_module(module.name)).values()
        if numba.extending.is_jitted(value)
    }
    assert len(kernels) > 20
    for kernel in kernels:
        assert kernel._cache.definition()


@pytest.mark.parametrize(
    ("old", "new", "answer"),
    [
        ("+ shift", "+ shift + 1", -17),
        ("shift=0", "shift=5", -13),
        ("FACTOR * x", "FACTOR + x", -7),
        ("FACTOR = 2", "FACTOR = 3", -27),
    ],
)
def test_an_edit_to_anything_compiled_in_is_seen(parent, old, new, answer):
    run()
    assert run(source=SOURCE.replace(old, new)) == (answer, "compiled")
    assert run() == (-18, "loaded")


def test_a_constant_that_changes_while_running_spoils_no_file(parent):
    scope = define()
    scope["scaled"](SIGNED[0])
    scope["FACTOR"] = 3
    assert scope["first"](SIGNED) == -18  # numba keeps the value that it first saw
    assert run(source=SOURCE.replace("FACTOR = 2", "FACTOR = 3")) == (-27, "compiled")


def test_a_kernel_whose_inputs_cannot_be_followed_is_not_kept(parent):
    source = "from types import ModuleType\nother = ModuleType('other')\nother.FACTOR = {}\n"
    source += SOURCE.replace("FACTOR * x", "other.FACTOR * x")
    assert [run(source=source.format(n)) for n in (2, 3)] == [(-18, "compiled"), (-27, "compiled")]


@pytest.mark.parametrize(
    ("owner", "name", "value"),
    [
        (compilation, "__version__", "99"),
        (sys, "version", sys.version + " another"),
        (numba, "__version__", "99"),
        (np, "__version__", "99"),
        (numba.config, "BOUNDSCHECK", 1),
        (numba.core.codegen.JITCPUCodegen, "magic_tuple", lambda _: ("another", "processor")),
        (compilation, "_OPTIONS", {"nogil": False}),
    ],
    ids=["release", "Python", "numba", "NumPy", "setting", "processor", "options"],
)
def test_code_made_by_other_tools_is_not_read(parent, monkeypatch, owner, name, value):
    run()
    monkeypatch.setattr(owner, name, value)
    assert run() == (-18, "compiled")


def test_a_damaged_or_misplaced_file_is_replaced(parent):
    run(UNSIGNED)
    [other] = files(parent, "first")
    run(SIGNED)
    [path] = set(files(parent, "first")) - {other}
    whole = path.read_bytes()
    flipped = bytearray(whole)
    flipped[whole.index(b"first") + 1] ^= 1
    for damaged in (b"", whole[:-1], whole[:40], flipped, other.read_bytes()):
        path.write_bytes(damaged)
        assert [run(), run()] == [(-18, "compiled"), (-18, "loaded")]


def test_a_folder_that_cannot_be_made_costs_a_compilation(parent, monkeypatch):
    (parent / "file").touch()
    monkeypatch.setattr(numba.config, "CACHE_DIR", str(parent / "file" / "cache"))
    assert [run(), run()] == [(-18, "compiled")] * 2


@posix
def test_a_full_disk_leaves_no_file(parent):
    import resource

    limits = resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, limits[1]))
    try:
        answer = run()
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limits)
    assert answer == (-18, "compiled") and not files(parent)


@posix
def test_the_default_is_in_the_home_folder_if_there_is_one(parent, monkeypatch):
    monkeypatch.setattr(numba.config, "CACHE_DIR", "")
    monkeypatch.delenv("XDG_CACHE_HOME", raising=False)
    monkeypatch.delenv("HOME", raising=False)
    monkeypatch.setattr("pwd.getpwuid", lambda user: {}[user])
    assert run() == (-18, "compiled") and not list(parent.iterdir())
    monkeypatch.setenv("HOME", str(parent))
    assert [run(), run()] == [(-18, "compiled"), (-18, "loaded")]
    assert len(list(parent.rglob("*.kernel"))) == 2


@posix
@pytest.mark.parametrize("fault", ["open folder", "open file", "link", "another owner"])
def test_nothing_is_loaded_that_another_user_could_have_written(parent, monkeypatch, fault):
    run()
    [path] = files(parent, "first")
    folder = path.parent
    if fault == "open folder":
        folder.chmod(0o777)
    elif fault == "open file":
        path.chmod(0o664)
    elif fault == "link":
        folder.symlink_to(folder.rename(parent / "elsewhere"))
    else:
        user = os.geteuid() + 1
        folder.rename(parent / f"pseudolik-{user}")
        monkeypatch.setattr(os, "geteuid", lambda: user)
    assert run() == (-18, "compiled")


@pytest.mark.parametrize("method", ["_reduce", "_rebuild"])
def test_a_change_inside_numba_costs_a_compilation(parent, monkeypatch, method):
    monkeypatch.setattr(numba.core.compiler.CompileResult, method, None)
    assert [run(), run()] == [(-18, "compiled")] * 2


def test_the_files_longest_unused_make_room(parent, monkeypatch):
    run()
    [used] = files(parent, "first")
    unused, foreign = used.with_name("old.kernel"), used.with_name("notes.txt")
    for path in (unused, foreign):
        path.write_bytes(bytes(500_000))
    for seconds, path in enumerate([foreign, used, unused]):
        os.utime(path, (seconds, seconds))
    assert run() == (-18, "loaded")
    monkeypatch.setattr(compilation, "_CACHE_BYTES", 500_000)
    run(UNSIGNED)
    assert used.exists() and foreign.exists() and not unused.exists()


FIT = """
import numba, numpy as np, pseudolik
rng = np.random.default_rng(0)
genes = rng.binomial(2, 0.4, (400, 60)).astype("int8")
people = {"y": 0.6 * genes[:, 3] + rng.normal(size=400)}
genes[rng.random(genes.shape) < 0.03] = -9
table = pseudolik.wide(people, genes, [f"g{j}" for j in range(60)], missing_code=-9)
with numba.core.event.install_recorder("numba:compile") as compilations:
    fit = pseudolik.glm("y ~ .", table, missing="fill").fit()
print(bool(compilations.buffer), fit.selected, fit.params.tolist(), fit.evidence.pvalue.tolist())
"""


@pytest.mark.slow
def test_processes_fill_one_cache_together_and_it_changes_no_digit(tmp_path):
    package = tmp_path / "pseudolik"
    shutil.copytree(pseudolik.__path__[0], package, ignore=shutil.ignore_patterns("__pycache__"))
    before = set(package.rglob("*"))

    def start(**settings):
        environment = os.environ | {"NUMBA_CACHE_DIR": str(tmp_path / "cache")} | settings
        pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
        command = [sys.executable, "-B", "-c", FIT]
        return subprocess.Popen(command, env=environment, cwd=tmp_path, **pipes)

    uncached, *together = [
        process.communicate()[0]
        for process in [start(NUMBA_CACHE_DIR=os.devnull), start(), start()]
    ]
    compiled, numbers = uncached.split(" ", 1)
    assert compiled == "True" and numbers.startswith("['g3']")
    assert [output.split(" ", 1)[1] for output in together] == [numbers] * 2
    assert start(NUMBA_NUM_THREADS="1").communicate()[0] == f"False {numbers}"
    assert set(package.rglob("*")) == before
