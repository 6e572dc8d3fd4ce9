"""Compiled loops, and the cache that spares later processes their compilation.

numba's own cache lies in the package, where it outlives an uninstall, and it trusts what it reads.
Here each kernel has one file for each set of argument types, and there is no index. The file is
named by a digest of everything that decides its machine code. It begins with a checksum of that
name and its contents, so a file that is damaged, or stands in another's place, is never loaded.
"""

import dis
import hashlib
import marshal
import os
import pickle
import stat
import sys
import tempfile
from collections.abc import Callable, Iterator
from contextlib import suppress
from pathlib import Path
from types import CodeType, ModuleType
from typing import Any

import llvmlite
import numba
import numpy as np
import platformdirs

from pseudolik.base.version import __version__

_OPTIONS: dict[str, Any] = {
    "nogil": True,
    "fastmath": {"reassoc", "contract", "nsz"},
    "error_model": "numpy",
}
_SUFFIX = ".kernel"
_CACHE_BYTES = 100_000_000  # a first fit writes about 350 kB
_CHECKSUM_BYTES = hashlib.sha256().digest_size


def kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """Compile a loop on its first call, or load it from the cache."""
    dispatcher: Any = numba.njit(**_OPTIONS)(function)
    if hasattr(dispatcher, "_cache"):  # it has none under NUMBA_DISABLE_JIT
        dispatcher._cache = _KernelCache(function, dispatcher._cache)
    return dispatcher


class _KernelCache:
    """What numba asks for one kernel's machine code before compiling, and hands it afterwards.

    That protocol is private to numba, and the cache is optional. So any failure, whether of the
    disk or from a change in numba, only means that the kernel is compiled.
    """

    def __init__(self, function: Callable[..., Any], no_cache: Any) -> None:
        self._function = function
        self._no_cache = no_cache
        self._first_definition: list[Any] | None = None

    def __getattr__(self, name: str) -> Any:
        """Leave the rest of the protocol to numba's cache that does nothing."""
        return getattr(self._no_cache, name)

    def load_overload(self, *arguments: Any, **_: Any) -> Any:
        """Return the compiled kernel for some argument types, or None."""
        with suppress(Exception):
            argument_types, context = arguments
            context.refresh()
            contents = _read(self._path(argument_types, context))
            return numba.core.compiler.CompileResult._rebuild(context, *pickle.loads(contents))
        return None

    def save_overload(self, *arguments: Any, **_: Any) -> None:
        """Keep a compiled kernel, unless it holds addresses that are valid only in this process."""
        with suppress(Exception):
            argument_types, compiled = arguments
            if not compiled.library.has_dynamic_globals:
                path = self._path(argument_types, compiled.target_context)
                _write(path, numba.core.serialize.dumps(compiled._reduce()))

    def definition(self) -> list[Any]:
        """Describe the kernel's code, and the constants and kernels that are compiled into it.

        This reads the objects in memory, as numba does. The source files may have been edited or
        upgraded since they were imported.
        """
        function = self._function
        names = sorted(set(_global_names(function.__code__)) & set(function.__globals__))
        definition = [
            function.__module__,
            # Later formats of marshal vary with the objects' reference counts.
            marshal.dumps(function.__code__.replace(co_filename=""), 2),
            _describe(function.__defaults__),
            [_describe(cell.cell_contents) for cell in function.__closure__ or ()],
            [(name, _describe(function.__globals__[name])) for name in names],
        ]
        self._first_definition = self._first_definition or definition
        if definition != self._first_definition:
            raise ValueError("Code that is already compiled holds a constant's earlier value.")
        return definition

    def _path(self, argument_types: tuple[Any, ...], context: Any) -> Path:
        key = [
            self.definition(),
            [str(argument_type) for argument_type in argument_types],
            [__version__, sys.version, np.__version__, numba.__version__, llvmlite.__version__],
            context.codegen().magic_tuple(),  # the system, the processor and its features
            _compiler_settings(),
        ]
        digest = hashlib.sha256(repr(key).encode()).hexdigest()[:32]
        return _folder() / f"{self._function.__name__}-{digest}{_SUFFIX}"


def _global_names(code: CodeType) -> Iterator[str]:
    """Yield the global names that some code reads, also in its inner functions."""
    yield from (step.argval for step in dis.get_instructions(code) if step.opname == "LOAD_GLOBAL")
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _global_names(constant)


def _describe(value: Any) -> Any:
    """Describe a value that a kernel reads, or raise if a change in it could go unseen."""
    if isinstance(cache := getattr(value, "_cache", None), _KernelCache):
        return cache.definition()
    if isinstance(value, ModuleType) and value.__name__ in ("math", "numpy"):
        return value.__name__
    if type(value) is tuple:
        return [_describe(element) for element in value]
    if value is None or isinstance(value, int | float | str | np.generic | np.ndarray):
        return pickle.dumps(value)
    raise TypeError(f"A kernel that reads {value!r} cannot be cached.")


def _compiler_settings() -> list[tuple[str, Any]]:
    """Return our options and numba's settings, such as its bounds checks and vectorisation."""
    options = {name: sorted(v) if isinstance(v, set) else v for name, v in _OPTIONS.items()}
    # These decide no code, and joblib gives its workers their own number of threads.
    settings = {
        name: value
        for name, value in vars(numba.config).items()
        if name.isupper() and "THREAD" not in name and "CACHE" not in name
    }
    return sorted((options | settings).items())


def _folder() -> Path:
    """Return the cache's folder, which is made if need be, or raise if it is not safe to use."""
    if chosen := getattr(numba.config, "CACHE_DIR", ""):  # from NUMBA_CACHE_DIR
        parent = Path(chosen)
    elif not (parent := platformdirs.user_cache_path()).is_absolute():
        raise FileNotFoundError("The user has no home folder.")
    # Users may share the parent, so each has a folder. With its hyphen, it cannot be imported.
    folder = parent / f"pseudolik-{os.geteuid() if os.name == 'posix' else 'cache'}"
    folder.mkdir(mode=0o700, parents=True, exist_ok=True)
    _check_private(folder.lstat())
    return folder


def _check_private(status: os.stat_result) -> None:
    """Refuse what another user could have written, since loading a file runs its code."""
    others_may_write = status.st_mode & (stat.S_IWGRP | stat.S_IWOTH)
    if os.name == "posix" and (status.st_uid != os.geteuid() or others_may_write):
        raise PermissionError("Another user can write to the cache.")


def _checksum(path: Path, contents: bytes) -> bytes:
    return hashlib.sha256(path.name.encode() + contents).digest()


def _read(path: Path) -> bytes:
    """Return what `_write` stored under this name, or raise."""
    with path.open("rb") as file:
        _check_private(os.fstat(file.fileno()))
        checksum, contents = file.read(_CHECKSUM_BYTES), file.read()
    if checksum != _checksum(path, contents):
        raise ValueError("The file is damaged.")
    with suppress(OSError):  # a read-only cache still serves
        os.utime(path)  # marks it as used, for `_trim`
    return contents


def _write(path: Path, contents: bytes) -> None:
    """Store `contents` so that other processes see all of the file or none."""
    _trim(path.parent, _CACHE_BYTES - _CHECKSUM_BYTES - len(contents))
    descriptor, draft = tempfile.mkstemp(_SUFFIX, dir=path.parent)
    try:
        with open(descriptor, "wb") as file:
            file.write(_checksum(path, contents) + contents)
        os.replace(draft, path)
    finally:
        Path(draft).unlink(missing_ok=True)


def _trim(folder: Path, allowed_bytes: int) -> None:
    """Delete the files that have gone longest unused, until the rest take `allowed_bytes`."""
    files = []
    for path in folder.glob(f"*{_SUFFIX}"):
        with suppress(OSError):  # another process may just have renamed or deleted it
            status = path.stat()
            files.append((status.st_mtime, status.st_size, path))
    for _, size, path in sorted(files, reverse=True):
        allowed_bytes -= size
        if allowed_bytes < 0:
            with suppress(OSError):
                path.unlink()
