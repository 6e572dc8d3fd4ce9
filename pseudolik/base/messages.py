"""Errors, warnings and the wording they share."""

import difflib
import functools
import inspect
import os
import sys
import unicodedata
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager
from contextvars import ContextVar
from typing import Any, ParamSpec, TypeVar

import numpy as np
from statsmodels.tools import sm_exceptions

_PACKAGE = os.path.dirname(os.path.dirname(__file__)) + os.sep
_ROW_WEIGHTS = (
    "weights",
    "weight",
    "sample_weight",
    "sample_weights",
    "sampling_weights",
    "freq_weights",
    "var_weights",
)
_FORWARDING_MODULES = ("contextlib", "functools", "statsmodels.")  # which call us for the user
_ALREADY_WARNED: ContextVar[set[str] | None] = ContextVar("said", default=None)
_P = ParamSpec("_P")
_R = TypeVar("_R")


class InputError(ValueError):
    """A formula, frame, option or file that pseudolik cannot use.

    The message names the experiment, the column and the fix. An unknown keyword is a TypeError.
    """


class TooFewRows(InputError):
    """A failure that a handful of rows can cause alone; `reason` quotes none of their values."""

    def __init__(self, message: str, reason: str = "") -> None:
        super().__init__(message)
        self.reason = reason


class ConstantResponse(TooFewRows):
    """A response with nothing to fit, for which one site may be left out of a model."""


class _AmbiguousWeights(InputError, TypeError):
    """An unknown keyword, for which the nearest name might be the wrong thing."""


class Unavailable(InputError, AttributeError):
    """An attribute that this fit lacks. `hasattr`, completion and table packages pass over it."""


class NotPooled(Unavailable):
    """What `fit_imputed`'s results lack."""

    def __init__(self, what: str, instead: str = "Fit one of the models to see its own.") -> None:
        super().__init__(f"Results of fit_imputed have no {what}. {instead}")


class NotWithKinship(Unavailable):
    """What takes the subjects as independent."""

    def __init__(self, what: str, instead: str) -> None:
        super().__init__(f"{what} cannot go with kinship=. {instead}")


class PseudolikWarning(UserWarning):
    """Something about the data or the fit that may change how the results are read.

    Every warning of pseudolik is of this class. Those on convergence and separation are also
    statsmodels' ``ConvergenceWarning`` and ``PerfectSeparationWarning``.
    """


class ConvergenceWarning(PseudolikWarning, sm_exceptions.ConvergenceWarning):
    """A path point or a refit did not converge."""


class SeparationWarning(PseudolikWarning, sm_exceptions.PerfectSeparationWarning):
    """The chosen model has no finite maximum-likelihood estimate in some experiment."""


def warn(message: str, category: type[Warning] = PseudolikWarning) -> None:
    """Warn at the user's own line, however deep the call."""
    if (warned := _ALREADY_WARNED.get()) is not None:
        if message in warned:
            return
        warned.add(message)
    frame = sys._getframe()
    level = 1
    while frame.f_back is not None and (
        frame.f_code.co_filename.startswith(_PACKAGE)
        or frame.f_globals.get("__name__", "").startswith(_FORWARDING_MODULES)
    ):
        frame = frame.f_back
        level = level + 1
    warnings.warn(message, category, stacklevel=level)


@contextmanager
def once(warned: set[str]) -> Iterator[None]:
    """Give no warning that is in `warned`, and add to it those that are given."""
    token = _ALREADY_WARNED.set(warned)
    try:
        yield
    finally:
        _ALREADY_WARNED.reset(token)


@contextmanager
def in_experiment(name: str) -> Iterator[None]:
    """Put the experiment's name on any input error raised inside."""
    try:
        yield
    except InputError as error:
        kind = Unavailable if isinstance(error, Unavailable) else InputError
        raise kind(f"Experiment {name!r}: {error}") from error.__cause__


def fold(text: str) -> str:
    """Return `text` without differences of case, spacing, accents' form or a byte-order mark."""
    return "".join(unicodedata.normalize("NFC", text).casefold().replace("\ufeff", "").split())


def show(value: Any) -> str:
    """Quote a value briefly, without NumPy's type prefix."""
    text = repr(value.item() if isinstance(value, np.generic) else value)
    return text if len(text) <= 80 else text[:77] + "..."


def listing(items: Sequence[Any], most: int = 6) -> str:
    """Quote the first few items and count the rest."""
    text = ", ".join(show(item) for item in items[:most])
    return text if len(items) <= most else f"{text} and {len(items) - most:,} more"


def span(values: Iterable[float], form: str) -> str:
    """Write their range as "1 to 3", or one figure if its ends look alike."""
    ordered = sorted(values)
    return " to ".join(dict.fromkeys(format(end, form) for end in (ordered[0], ordered[-1])))


def plural(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def suggest(word: Any, choices: Iterable[str]) -> str:
    """Return a sentence with the choice nearest to `word`, or with the first choices."""
    names = list(choices)
    folded = {fold(name): name for name in reversed(names)}
    target = fold(str(word))
    matches = difflib.get_close_matches(target, folded, n=1)
    matches = matches or sorted((key for key in folded if target and target in key), key=len)
    if matches:
        return f"Did you mean {show(folded[matches[0]])}?"
    return f"Choose from {listing(names, 8)}." if names else "There are none to choose from."


def respell(word: Any, choices: Sequence[str]) -> str:
    """Suggest only what `word` could be a slip for, since each choice is another model."""
    target = fold(str(word))
    alike = [c for c in choices if fold(c)[:2] == target[:2] and abs(len(c) - len(target)) <= 2]
    closest = difflib.get_close_matches(target, [fold(choice) for choice in alike], n=1, cutoff=0.8)
    return suggest(closest[0], alike) if closest else f"Choose from {listing(choices, 12)}."


def choose(option: str, value: Any, choices: Sequence[str]) -> str:
    """Return the choice that `value` spells, in any letter case."""
    for choice in choices:
        if isinstance(value, str) and value.lower() == choice.lower():
            return choice
    raise InputError(f"{option}={show(value)} is not known. {respell(value, choices)}")


def check_number(
    option: str, value: Any, above: float = 0.0, below: float = np.inf, *, closed: bool = False
) -> float:
    """Return `value` if it is a number between the bounds; `closed` admits the lower one."""
    real = isinstance(value, int | float | np.integer | np.floating) and not isinstance(value, bool)
    if not real or not (above < value < below or (closed and value == above)):
        bound = f"of at least {above:g}" if closed else f"above {above:g}"
        bound += f" and below {below:g}" if np.isfinite(below) else ""
        raise InputError(f"{option} must be a finite number {bound}, not {show(value)}.")
    return float(value)


def nonnegative_numbers(option: str, given: Any) -> np.ndarray:
    """Return one number or several as a flat array, if all are finite and at least 0."""
    try:
        values = np.atleast_1d(np.asarray(given, dtype=float))
    except (TypeError, ValueError):
        values = np.array([np.nan])
    if values.ndim != 1 or not len(values) or not np.all(np.isfinite(values) & (values >= 0)):
        raise InputError(f"{option} must be finite numbers of at least 0, not {show(given)}.")
    return values


def check_count(option: str, value: Any, least: int) -> int:
    if not isinstance(value, int | np.integer) or isinstance(value, bool) or value < least:
        raise InputError(f"{option} must be a whole number of at least {least}, not {show(value)}.")
    return int(value)


def check_flag(option: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise InputError(f"{option} must be True or False, not {show(value)}.")
    return bool(value)


def reject_unknown(given: Iterable[str], known: Iterable[str]) -> None:
    """Refuse a misspelt keyword, as Python does, but with the nearest match."""
    names = list(known)
    for name in given:
        if name in _ROW_WEIGHTS and name not in names:
            raise _AmbiguousWeights(
                f"There is no option {name!r} here. Give Experiment or glm one of three kinds of "
                "row weight: sampling_weights for a survey's inverse probabilities of inclusion, "
                "freq_weights for counts of identical rows, or var_weights for rows that are "
                "averages, with a variance inversely proportional to the weight. Experiment's "
                "weight= is one number for the whole experiment."
            )
        if name not in names:
            raise TypeError(f"There is no option {name!r} here. {suggest(name, names)}")


def checks_options(function: Callable[_P, _R]) -> Callable[_P, _R]:
    """Make a function answer a misspelt keyword with the nearest match."""
    known = [name for name in inspect.signature(function).parameters if name != "self"]

    @functools.wraps(function)
    def checked(*args: _P.args, **kwargs: _P.kwargs) -> _R:
        reject_unknown(kwargs, known)
        return function(*args, **kwargs)

    return checked
