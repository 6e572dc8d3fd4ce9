"""Build in a new folder each time. The package's description is in setup.cfg.

setuptools otherwise reuses `build/`, and puts modules that no longer exist into the next wheel.
"""

from tempfile import TemporaryDirectory

from setuptools import setup

with TemporaryDirectory() as folder:
    setup(options={"build": {"build_base": folder}})
