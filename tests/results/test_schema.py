import dataclasses
import io
import json
import zipfile

import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik.results.storage import archive, codec, migrations, schema
from tests.archives import archive_of, edited, load
from tests.helpers import DATA


@pytest.mark.parametrize("tag", schema.KINDS)
def test_every_field_of_a_stored_class_has_a_key(tag):
    kind = schema.KINDS[tag]
    fields = {field.name for field in dataclasses.fields(kind.cls)}
    never_saved = {"source"} if tag == "training" else set()  # the user's own table
    assert set(kind.attributes.values()) == fields - never_saved


def test_saving_the_newest_frozen_file_again_gives_the_same_document(tmp_path):
    frozen = DATA / f"version_{migrations.VERSION}.pseudolik"
    pseudolik.load(frozen).save(tmp_path / "again")
    records = []
    for path in (frozen, tmp_path / "again"):
        with zipfile.ZipFile(path) as file:
            records.append(json.loads(file.read("fit.json"))["record"])
    assert records[0] == records[1]


@pytest.mark.parametrize(("source", "saved"), [("none", False), ("array", True), ("column", "x4")])
def test_an_offsets_source_is_saved_as_a_name_or_a_flag(frame, source, saved):
    offset = {"none": None, "array": frame.x4.to_numpy(), "column": "x4"}[source]
    fit = pseudolik.glm("score ~ x1", frame, offset=offset).fit_subset("x1")
    archive = archive_of(fit)
    with zipfile.ZipFile(io.BytesIO(archive)) as file:
        document = json.dumps(json.loads(file.read("fit.json")))
    assert f'"offset": {json.dumps(saved)}, "exposure": false' in document
    (before,), (after,) = fit._record.experiments, load(archive)._record.experiments
    assert after.recipe.offsets == before.recipe.offsets


def test_a_renamed_field_keeps_its_key(monkeypatch):
    renamed = dataclasses.make_dataclass("Renamed", ["package", "attribute"])
    kind = schema.Kind(renamed, schema.KINDS["imported"].keys, {"module": "package"})
    monkeypatch.setitem(schema.KINDS, "imported", kind)
    monkeypatch.setitem(schema.TAGS, renamed, "imported")
    document = {"imported": {"module": "numpy", "attribute": "log"}}
    assert codec.decode(document, None, None) == renamed("numpy", "log")
    assert codec.encode(renamed("numpy", "log"), []) == document


def test_an_older_file_passes_through_the_migrations(fit, monkeypatch):
    old = edited(archive_of(fit), lambda _, text: text.replace(b'"omega"', b'"spread"'))

    def step(record):
        record["fit"]["omega"] = record["fit"].pop("spread")
        return record

    monkeypatch.setitem(migrations.STEPS, migrations.VERSION, step)
    for module in (migrations, archive):
        monkeypatch.setattr(module, "VERSION", module.VERSION + 1)
    assert_allclose(load(old).omega, fit.omega)
