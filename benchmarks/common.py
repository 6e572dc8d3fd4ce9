"""What the benchmark commands share."""

import shutil
import subprocess
from functools import cache
from typing import Any


@cache
def has_glmnet() -> bool:
    if not shutil.which("Rscript"):
        return False
    probe = ["Rscript", "-e", "library(glmnet); library(MASS)"]
    return not subprocess.run(probe, capture_output=True).returncode


def print_table(title: str, header: list[str], rows: list[Any]) -> None:
    """Print a Markdown table under a heading."""
    lines = [header, ["---"] * len(header), *rows]
    print(f"\n### {title}\n")
    print("\n".join("| " + " | ".join(map(str, line)) + " |" for line in lines), flush=True)
