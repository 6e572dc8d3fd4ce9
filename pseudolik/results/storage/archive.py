"""The archive that `save` writes: a zip of one JSON document and NumPy arrays."""

import errno
import io
import json
import os
import time
import uuid
import zipfile
from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import IO, Any

import numpy as np

from pseudolik.base.messages import InputError, show
from pseudolik.base.version import __version__
from pseudolik.design.competing import competing_causes
from pseudolik.inference.record.experiment import ExperimentRecord
from pseudolik.inference.record.fit import FitRecord
from pseudolik.inputs.formula.expressions import Expression
from pseudolik.inputs.formula.safety import External, is_safe
from pseudolik.results.storage import codec
from pseudolik.results.storage.migrations import VERSION, upgrade
from pseudolik.typing import FileLike

FORMAT = "pseudolik-results"
_DOCUMENT = "fit.json"
_PATIENCE = 5.0  # seconds for a pipe to get a reader


def write(record: FitRecord, target: FileLike) -> None:
    """Write the archive; a file is replaced only once the new one is whole."""
    arrays: list[np.ndarray] = []
    document = {"format": FORMAT, "version": VERSION, "written_by": __version__}
    document["record"] = codec.encode(_needing_no_more_trust(record.without_imputed_rows()), arrays)
    if not isinstance(target, str | os.PathLike):
        _stream(document, arrays, target)
        return
    path = Path(os.path.realpath(target))
    if path.is_dir():
        raise IsADirectoryError(f"Cannot save {os.fspath(target)!r}: it is a folder.")
    if not path.parent.is_dir():
        raise FileNotFoundError(f"Cannot save {os.fspath(target)!r}: its folder does not exist.")
    if os.path.exists(target) and not os.path.isfile(target):  # a pipe or a device stays one
        with open(target, "wb", opener=_open_pipe) as file:
            _stream(document, arrays, file)
        return
    draft = path.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with open(draft, "xb") as file:
            if path.exists():
                draft.chmod(path.stat().st_mode)
            _write(document, arrays, file)
            file.flush()
            os.fsync(file.fileno())
        os.replace(draft, path)
    finally:
        draft.unlink(missing_ok=True)


def _needing_no_more_trust(record: FitRecord) -> FitRecord:
    """Leave out penalised estimates that would make `load` ask for code that the model lacks."""
    used = {
        factor
        for experiment in record.experiments
        for factor in experiment.model_columns.recipe.factors
    }

    def kept(experiment: ExperimentRecord) -> ExperimentRecord:
        codes = {} if experiment.penalized is None else experiment.penalized.recipe.factors
        safe = all(f in used or is_safe(code.expression) for f, code in codes.items())
        return experiment if safe else replace(experiment, penalized=None)

    return replace(record, experiments=tuple(map(kept, record.experiments)))


def _open_pipe(path: str, flags: int) -> int:
    """Open a pipe when it has a reader, without waiting for one for ever."""
    if not hasattr(os, "O_NONBLOCK"):
        return os.open(path, flags)
    deadline = time.monotonic() + _PATIENCE
    while True:
        try:
            descriptor = os.open(path, flags | os.O_NONBLOCK)
        except OSError as error:
            if error.errno != errno.ENXIO:
                raise
            if time.monotonic() > deadline:
                raise BrokenPipeError(
                    f"Cannot save {os.fspath(path)!r}: nothing reads this pipe."
                ) from None
            time.sleep(0.02)
        else:
            os.set_blocking(descriptor, True)
            return descriptor


def _stream(document: dict[str, Any], arrays: list[np.ndarray], file: IO[bytes]) -> None:
    """Write forwards only: zipfile seeks back, which appending and compressing files cannot."""
    if isinstance(file, io.TextIOBase) or not hasattr(file, "write"):
        raise InputError(
            f"save takes a path or a file opened as binary, not a {type(file).__name__}."
        )
    buffer = io.BytesIO()
    _write(document, arrays, buffer)
    rest = buffer.getbuffer()
    while len(rest):  # an unbuffered file may take only a part
        rest = rest[file.write(rest) or len(rest) :]


def _write(document: dict[str, Any], arrays: list[np.ndarray], file: IO[bytes]) -> None:
    with zipfile.ZipFile(file, "w", zipfile.ZIP_DEFLATED, compresslevel=1) as archive:
        archive.writestr(_DOCUMENT, json.dumps(document, allow_nan=False))
        for number, array in enumerate(arrays):
            with archive.open(f"arrays/{number}.npy", "w", force_zip64=True) as member:
                np.lib.format.write_array(member, array, allow_pickle=False)


def read(source: FileLike, trust: bool, scope: Mapping[str, Any]) -> FitRecord:
    """Read an archive without running anything in it."""
    if isinstance(source, str | os.PathLike):
        with open(source, "rb") as file:
            seekable = file if file.seekable() else io.BytesIO(file.read())
            return _read(seekable, repr(os.fspath(source)), trust, scope)
    if isinstance(source, io.TextIOBase) or not hasattr(source, "read"):
        raise InputError(
            f"load takes a path or an open binary file, not a {type(source).__name__}."
        )
    return _read(io.BytesIO(source.read()), "The file", trust, scope)


def _read(file: IO[bytes], name: str, trust: bool, scope: Mapping[str, Any]) -> FitRecord:
    """Check that the file is one whole archive of ours, migrate its record, and decode it."""
    foreign = InputError(f"{name} was not written by pseudolik's save(). Check the path.")
    start = file.tell()
    if not b"PK\x03\x04".startswith(file.read(4)):
        raise foreign
    file.seek(start)
    try:
        with zipfile.ZipFile(file) as archive:
            if min((member.header_offset for member in archive.infolist()), default=0) != start:
                raise InputError(
                    f"{name} holds more than one archive. Save each fit to a file of its own."
                )
            listed = _DOCUMENT in archive.namelist()
            document = json.loads(archive.read(_DOCUMENT)) if listed else None
            if not isinstance(document, dict) or document.get("format") != FORMAT:
                raise foreign
            if document["version"] > VERSION:
                raise InputError(
                    f"{name} has format version {document['version']}, and this pseudolik "
                    f"({__version__}) reads up to {VERSION}. Upgrade to a newer pseudolik."
                )

            def array(number: int) -> np.ndarray:
                with archive.open(f"arrays/{int(number)}.npy") as member:
                    values = np.lib.format.read_array(member, allow_pickle=False)
                    member.read()  # the checksum is compared at the member's end
                    return values

            current = upgrade(document["record"], document["version"])
            record = codec.decode(current, array, lambda e: _vetted(e, name, trust, scope))
            if not isinstance(record, FitRecord) or record.cov.shape != (len(record.params),) * 2:
                raise ValueError("its parts do not fit together")
            return _with_competing_causes(record)
    except InputError:
        raise
    except Exception as error:  # damage can surface as nearly anything
        raise InputError(
            f"{name} is truncated or damaged ({type(error).__name__}: {error}). Restore it from a "
            "copy, or fit and save again."
        ) from error


def _with_competing_causes(record: FitRecord) -> FitRecord:
    """Find those that a file before version 7 does not name, as far as its rows can tell."""
    if record.experiments[0].competing is not None:
        return record
    timed = [e for e in record.experiments if e.n_events]
    follow_ups = {
        e.name: (e.training.response, e.training.subjects)
        for e in timed
        if e.training and e.training.subjects is not None
    }
    rivals: dict[str, tuple[str, ...] | None] = dict(competing_causes(follow_ups))
    if len(timed) > 1 and record.n_shared and not follow_ups:
        rivals = dict.fromkeys(e.name for e in timed)
    experiments = (replace(e, competing=rivals.get(e.name, ())) for e in record.experiments)
    return replace(record, experiments=tuple(experiments))


def _vetted(expression: Expression, name: str, trust: bool, scope: Mapping[str, Any]) -> Expression:
    """Refuse unsafe code unless it is trusted, and find the user's own functions in `scope`."""
    factor = expression.factor
    if not trust and not is_safe(expression):
        raise InputError(
            f"{name} has the term {show(factor.label)}, whose code {factor.code!r} is outside the "
            "safe set and would run at prediction. If you trust the file, load it with trust=True."
        )
    namespace = dict(expression.namespace)
    for key in [key for key, value in namespace.items() if isinstance(value, External)]:
        if key not in scope:
            raise InputError(
                f"{name} has the term {show(factor.label)}, which needs your own {key!r}. Define "
                "or import it before loading, or pass it in eval_env."
            )
        namespace[key] = scope[key]
    return replace(expression, namespace=namespace)
