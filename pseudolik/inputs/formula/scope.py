"""Where formulas find the user's functions."""

from collections import ChainMap
from collections.abc import Mapping
from inspect import currentframe
from typing import Any

from patsy import EvalEnvironment

from pseudolik.base.messages import InputError, show


def user_scope(eval_env: Any, depth: int) -> Any:
    """Return the names that `eval_env` stands for; the user is `depth` frames above the caller."""
    if isinstance(eval_env, EvalEnvironment):
        return ChainMap(*eval_env._namespaces)
    if isinstance(eval_env, Mapping):
        return eval_env
    if not isinstance(eval_env, int) or eval_env < -1:
        raise InputError(
            f"eval_env must be a number of frames up, -1 for none, or a dict, not {show(eval_env)}."
        )
    frame = currentframe()
    for _ in range(eval_env + depth + 1):
        frame = frame and frame.f_back
    return {} if eval_env < 0 or frame is None else ChainMap(dict(frame.f_locals), frame.f_globals)
