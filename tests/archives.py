"""Saving, loading and altering a fit's archive in memory."""

import io
import zipfile

import pseudolik


def archive_of(fit, **options):
    file = io.BytesIO()
    fit.save(file, **options)
    return file.getvalue()


def load(data, **options):
    return pseudolik.load(io.BytesIO(data), **options)


def edited(data, change):
    """Return an archive whose members have passed through `change(name, content)`."""
    file = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(data)) as old, zipfile.ZipFile(file, "w") as new:
        for name in old.namelist():
            new.writestr(name, change(name, old.read(name)))
    return file.getvalue()
