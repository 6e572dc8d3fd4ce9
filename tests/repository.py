"""Files outside the tests' folder: the manual's pages, and other people's data."""

import re
from pathlib import Path

ROOT = Path(__file__).parents[1]
SHARED = ROOT.parent / "shared" / "data"


def blocks(page, language):
    """Return a Markdown page's fenced blocks in one language."""
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(encoding="utf-8"), re.M | re.S)
