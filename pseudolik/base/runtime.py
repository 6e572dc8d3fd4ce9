"""Progress bars, threads and garbage collection."""

import gc
import sys
import threading
import warnings
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, nullcontext
from contextvars import ContextVar, copy_context
from functools import cache
from importlib.util import find_spec
from numbers import Integral
from types import SimpleNamespace
from typing import Any, TypeVar

from joblib import effective_n_jobs, parallel_config
from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pseudolik.base.messages import InputError, check_flag, show

_QUIET_SECONDS = 2.0  # before a bar that nobody asked for appears
_LONG_PASS = 1 << 28  # elements of a matrix, from which one pass over it gets a bar
_PROGRESS: ContextVar[bool | None] = ContextVar("progress", default=None)
_POOL: ContextVar[tuple[ThreadPoolExecutor, int] | None] = ContextVar("pool", default=None)
_Item = TypeVar("_Item")
_Result = TypeVar("_Result")


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


@contextmanager
def progress_bar(label: str, total: int | None, progress: bool | None) -> Iterator[Any]:
    """Give a tqdm bar; with `progress=None` it shows only for a long job that is watched."""
    # Without widgets a notebook cannot redraw two bars, and would add a line for each step.
    token = _PROGRESS.set(False if _in_notebook() and not find_spec("ipywidgets") else progress)
    try:
        with _bar(label, total, progress, 0.0 if progress else _QUIET_SECONDS) as bar:
            yield bar
    finally:
        _PROGRESS.reset(token)


def pass_bar(total: int) -> Any:
    """Return a bar for one pass over a large matrix, under that of the job which makes it."""
    # Resamples have a bar of their own, and a Ctrl-C can leave tqdm's lock with the main thread.
    progress = _PROGRESS.get() if threading.current_thread() is threading.main_thread() else False
    return _bar("pass over the matrix", total, progress, _QUIET_SECONDS / 4)


def watched(steps: range, elements: int) -> Iterator[int]:
    """Yield the steps of a pass, with a bar if it has very many `elements`."""
    if elements < _LONG_PASS:
        yield from steps
        return
    with pass_bar(len(steps)) as bar:
        for step in steps:
            yield step
            bar.update()


def _bar(label: str, total: int | None, progress: bool | None, delay: float) -> Any:
    """Return a tqdm bar that appears after `delay` seconds, or a stand-in that shows nothing."""
    notebook = _in_notebook()
    if progress is None:
        shown = notebook or (sys.stderr is not None and sys.stderr.isatty())
    else:
        shown = check_flag("progress", progress)
    if not shown:
        return nullcontext(SimpleNamespace(update=lambda count=1: None))
    bar = tqdm
    if notebook:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then uses text
            from tqdm.auto import tqdm as widget
        bar = widget
    return bar(desc=label, total=total, unit=" steps", delay=delay, leave=False)


def worker_count(n_jobs: int | None, *, threaded: bool) -> int:
    """Return how many threads `n_jobs` asks for, or else how many of joblib's active workers."""
    if n_jobs is not None and (not isinstance(n_jobs, Integral) or n_jobs == 0):
        raise InputError(f"n_jobs must be a number of workers, or -1 for all, not {show(n_jobs)}.")
    # A back end of processes answers 1 inside a process pool, where threads are still allowed.
    with parallel_config(backend="threading") if threaded else nullcontext():
        return effective_n_jobs(n_jobs)


@contextmanager
def threads(n_jobs: int | None) -> Iterator[None]:
    """Give `in_threads` so many threads, for the calls that this thread makes."""
    count = worker_count(n_jobs, threaded=True)
    pool = ThreadPoolExecutor(count)
    token = _POOL.set((pool, count) if count > 1 else None)
    try:
        yield
    finally:
        _POOL.reset(token)
        pool.shutdown(cancel_futures=True)


def in_threads(function: Callable[[_Item], _Result], items: Sequence[_Item]) -> Iterator[_Result]:
    """Yield `function` of each item in order. Few are begun ahead, to save memory."""
    if (given := _POOL.get()) is None or len(items) < 2:
        yield from map(function, items)
        return
    pool, count = given
    begun: deque[Future[_Result]] = deque()
    for item in items:
        context = copy_context()  # which has NumPy's error state
        context.run(_POOL.set, None)  # a task that waited for others could block the pool
        begun.append(pool.submit(context.run, function, item))
        if len(begun) > 2 * count:
            yield begun.popleft().result()
    while begun:
        yield begun.popleft().result()


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


class _ProcessSetting:
    """A setting of the whole process, made by the first thread in and undone by the last out."""

    def __init__(self, make: Callable[[], Callable[[], object]]) -> None:
        self._make = make
        self._lock = threading.Lock()
        self._users = 0

    @contextmanager
    def __call__(self) -> Iterator[None]:
        with self._lock:
            if not self._users:
                self._undo = self._make()
            self._users += 1
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._undo()


@_ProcessSetting
def one_blas_thread() -> Callable[[], object]:
    """Keep BLAS on one thread.

    A fit is thousands of small products. NumPy's and SciPy's thread pools slow those down,
    crowd parallel jobs, and make the last digits depend on the number of cores.
    """
    limiter = _controller().limit(limits=1, user_api="blas")
    # threadpoolctl lets no other thread set a limit until this one has left a `with` block.
    with _controller().limit():
        pass

    def undo() -> None:
        with limiter:
            pass

    return undo


@_ProcessSetting
def no_collection() -> Callable[[], object]:
    """Pause the cycle collector, which otherwise takes half the time of reading a wide frame."""
    undo = gc.enable if gc.isenabled() else gc.disable
    gc.disable()
    return undo
