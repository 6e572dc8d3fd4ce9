"""The options of a fit, checked once."""

from collections.abc import Mapping
from dataclasses import dataclass, fields
from typing import Any, ClassVar, Self

import numpy as np

from pseudolik.base.messages import (
    InputError,
    check_count,
    check_flag,
    check_number,
    choose,
    nonnegative_numbers,
    reject_unknown,
    show,
)
from pseudolik.search.penalties import PENALTIES

TOLERANCE = 1e-8
MAXITER = 500
RIDGE, AUTO = "ridge", "auto"
_ONLY_FOR = {
    RIDGE: "penalty='ridge' selects nothing, so there is no model to choose and refit. To predict "
    "with it, use cross_validate(penalty='ridge'), and for its estimates fit_path('ridge').",
    AUTO: "penalty='auto' blends predictions, and so has no path and no selected set. Use it in "
    "cross_validate.",
}


@dataclass(frozen=True, kw_only=True)
class PathOptions:
    """What `fit_path` takes."""

    penalty: str = "scad"
    a: float = 3.7
    l1_ratio: float = 1.0
    lambdas: Any = None  # a `GridLike`, which becomes a falling array
    n_lambda: int = 100
    lambda_min_ratio: float | None = None
    max_selected: int | None = None
    standardize: bool = True
    tol: float = TOLERANCE
    maxiter: int = MAXITER
    hierarchy: bool = True

    _PENALTIES: ClassVar = (*PENALTIES, RIDGE)

    @classmethod
    def from_keywords(cls, keywords: Mapping[str, Any]) -> Self:
        reject_unknown(keywords, [field.name for field in fields(cls)])
        return cls(**keywords)

    @classmethod
    def from_arguments(cls, arguments: Mapping[str, Any]) -> Self:
        """Take the options from a method's `locals()`, which has them all by their own names."""
        return cls(**{field.name: arguments[field.name] for field in fields(cls)})

    def _set(self, name: str, value: Any) -> None:
        object.__setattr__(self, name, value)  # the class is frozen

    def _refuse_changed(self, names: list[str]) -> None:
        for name in names:
            if not np.array_equal(getattr(self, name), getattr(PathOptions, name)):
                raise InputError(
                    f"{name} has no meaning with penalty={self.penalty!r}. Leave it out."
                )

    def grid(self, lambda_max: float, default_ratio: float) -> np.ndarray:
        """Return the lambdas that were given, or else a geometric grid down from `lambda_max`."""
        if self.lambdas is not None:
            return self.lambdas
        if lambda_max == 0:
            return np.zeros(1)
        return lambda_max * np.geomspace(1, self.lambda_min_ratio or default_ratio, self.n_lambda)

    def __post_init__(self) -> None:
        """Check each option, and put it in its standard form."""
        self._set("penalty", choose("penalty", self.penalty, [*PENALTIES, RIDGE, AUTO]))
        if self.penalty not in self._PENALTIES:
            raise InputError(_ONLY_FOR[self.penalty])
        if self.penalty in PENALTIES:
            PENALTIES[self.penalty](self.a)
        else:
            self._refuse_changed(["l1_ratio", "max_selected"])
        if self.penalty == AUTO:
            self._refuse_changed(["lambdas", "lambda_min_ratio"])
        ratio = check_number("l1_ratio", self.l1_ratio, -np.inf)
        if not 0 < ratio <= 1:
            raise InputError(
                f"l1_ratio must be above 0 and at most 1, not {show(self.l1_ratio)}. For a pure "
                "ridge penalty, which selects nothing, use penalty='ridge'."
            )
        self._set("l1_ratio", ratio)
        if self.lambdas is not None:
            self._set("lambdas", np.unique(nonnegative_numbers("lambdas", self.lambdas))[::-1])
        check_count("n_lambda", self.n_lambda, 1)
        if self.lambda_min_ratio is not None:
            check_number("lambda_min_ratio", self.lambda_min_ratio, 0, 1)
        if self.max_selected is not None:
            check_count("max_selected", self.max_selected, 0)
        check_flag("standardize", self.standardize)
        check_flag("hierarchy", self.hierarchy)
        check_number("tol", self.tol)
        check_count("maxiter", self.maxiter, 1)


class ValidationOptions(PathOptions):
    """What `cross_validate` takes."""

    _PENALTIES: ClassVar = (*PENALTIES, RIDGE, AUTO)


@dataclass(frozen=True, kw_only=True)
class FitOptions(PathOptions):
    """What `fit` takes."""

    _PENALTIES: ClassVar = tuple(PENALTIES)

    c: float | str = "auto"
    small_sample: bool = True
    refine: bool = True
    cov_type: str = "HC0"
    criterion: str = "pseu-bic"
    fdr: float | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if isinstance(self.c, str):
            self._set("c", choose("c", self.c, ["auto", "theory"]))
        else:
            self._set("c", check_number("c", self.c))
        check_flag("small_sample", self.small_sample)
        criterion = choose("criterion", self.criterion, ["pseu-bic", "adaptive"])
        if self.fdr is not None:
            self._set("fdr", check_number("fdr", self.fdr, 0, 1))
        self._set("criterion", criterion if self.fdr is None else "adaptive")
        check_flag("refine", self.refine)
        cov_type = choose("cov_type", self.cov_type, ["HC0", "HC1", "HC2", "HC3"])
        self._set("cov_type", cov_type)

    @property
    def criterion_name(self) -> str:
        return "pseu-BIC" if self.criterion == "pseu-bic" else self.criterion

    @property
    def literal(self) -> bool:
        """Whether this is the paper's method as written, with the weights as they are given."""
        return not (self.small_sample or isinstance(self.c, str))
