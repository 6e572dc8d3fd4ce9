"""How pytest runs the tests and the docstrings' examples. Fixtures are in tests/conftest.py."""

import gc


def pytest_collection_modifyitems(items):
    """Start the simulations and the installs first, so that no worker ends on one alone."""

    def is_long(item):
        code = getattr(getattr(item, "function", None), "__code__", None)
        return code is not None and not {"replicate", "blocks"}.isdisjoint(code.co_names)

    items.sort(key=lambda item: not (item.get_closest_marker("slow") and is_long(item)))


def pytest_collection_finish():
    """Spare the collector of cycles its passes over all that was imported, a tenth of the time."""
    gc.collect()
    gc.freeze()
    gc.set_threshold(20_000)
