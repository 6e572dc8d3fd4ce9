"""Progress bars, BLAS threads and garbage collection."""

import gc
import sys
import warnings
from collections.abc import Iterator
from contextlib import AbstractContextManager, contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController
from tqdm import tqdm

from pseudolik.messages import check_flag

_QUIET_SECONDS = 2.0


def _in_notebook() -> bool:
    ipython = sys.modules.get("IPython")
    return ipython is not None and hasattr(ipython.get_ipython(), "kernel")


def progress_bar(label: str, total: int | None, progress: bool | None) -> Any:
    """Return a tqdm bar; with `progress=None` it shows only for a long job that is watched."""
    notebook = _in_notebook()
    if progress is None:
        shown = notebook or (sys.stderr is not None and sys.stderr.isatty())
    else:
        shown = check_flag("progress", progress)
    bar = tqdm
    if shown and notebook:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore")  # without ipywidgets tqdm warns, then uses text
            from tqdm.auto import tqdm as widget
        bar = widget
    delay = 0.0 if progress else _QUIET_SECONDS
    return bar(desc=label, total=total, disable=not shown, delay=delay, leave=False)


@cache
def _controller() -> ThreadpoolController:
    return ThreadpoolController()


def one_blas_thread() -> AbstractContextManager[Any]:
    """Keep BLAS on one thread.

    A fit is thousands of small products. NumPy's and SciPy's thread pools slow those down,
    crowd parallel jobs, and make the last digits depend on the number of cores.
    """
    return _controller().limit(limits=1, user_api="blas")


@contextmanager
def no_collection() -> Iterator[None]:
    """Pause the cycle collector, which otherwise takes half the time of reading a wide frame."""
    enabled = gc.isenabled()
    gc.disable()
    try:
        yield
    finally:
        if enabled:
            gc.enable()
