"""Notes are merged by their kind and facts, and worded last."""

import ast
import warnings
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest

import pseudolik
from pseudolik.base.notes import WORDING, Note, Notes, merged_texts
from tests.helpers import F, L, quiet, sites


def test_like_notes_merge_into_the_one_with_the_largest_size():
    notes = Notes()
    for n in range(8):
        size = 0.2 + n % 5 / 100
        notes.about(f"it's: {n}").add("few_subjects", f"x{n}", cov_type="HC0", size=size)
    notes.about("a").add("exact_fit")
    notes.add("no_penalty")
    first, *rest = merged_texts(list(notes))
    assert rest == notes.texts[-2:]
    assert "and 2 more, as in \"it's: 4\": the HC0 standard errors of 'x4' rest" in first
    assert "up to 24% of" in first


def test_notes_of_one_kind_that_say_different_things_stay_apart():
    notes = Notes()
    notes.about("a").add("not_measured", "x", reason="constant")
    notes.about("b").add("not_measured", "x", reason="wholly missing")
    assert merged_texts(list(notes)) == notes.texts


def test_an_experiment_in_several_merged_notes_is_counted_once():
    notes = Notes()
    for column in "xz":
        for site in "abcdefgh":
            notes.about(site).add("not_measured", column, reason="constant")
    (text,) = merged_texts(list(notes))
    assert text.startswith("Experiments 'a', 'b', 'c', 'd', 'e', 'f' and 2 more, as in 'a':")


def test_braces_in_a_name_stay_text():
    assert Note.of("estimated_once", "{x}").sentence == "Only one experiment estimates '{x}'."


def test_a_wording_from_a_file_reaches_no_attribute():
    note = replace(Note.of("no_penalty"), wording="{columns.__class__}")
    with pytest.raises(KeyError):
        note.text()


def test_every_kind_is_used_and_every_use_has_a_wording():
    texts, kinds = set(), set()
    for file in Path(pseudolik.__file__).parent.rglob("*.py"):
        nodes = list(ast.walk(ast.parse(file.read_bytes())))
        texts |= {node.value for node in nodes if isinstance(node, ast.Constant)}
        for call in (node for node in nodes if isinstance(node, ast.Call) and node.args):
            callee = ast.unparse(call.func)
            if callee.endswith((".warn", "notes.add", "say")) and callee != "canvas.say":
                kinds |= {call.args[0].value} if isinstance(call.args[0], ast.Constant) else set()
    assert len(kinds) > 50
    assert kinds <= set(WORDING) <= texts


def told(call):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        call()
    return [str(warning.message) for warning in caught]


def test_like_warnings_on_many_columns_are_one(frame):
    copies = frame[["score", "x1", "x2"]].assign(a=frame.x1, b=frame.x2)
    (warning,) = told(pseudolik.glm("score ~ .", copies).fit)
    assert "is aliased" in warning and "The same holds for" in warning
    text = frame.astype({"x1": str, "x2": str, "x3": str})
    (warning,) = told(lambda: pseudolik.glm("score ~ x1 + x2 + x3", text))
    assert warning.endswith("The same holds for 'x2', 'x3'.")


def test_advice_is_given_only_where_it_applies(frame):
    def unconverged(family):
        return told(lambda: pseudolik.glm("visits ~ x1 + x2", frame, family).fit_path(maxiter=1))[0]

    assert unconverged("poisson").endswith("Raise maxiter or tol.")
    assert unconverged(F.Poisson(L.Identity())).endswith("try the log link.")
    for column, advises in (("score", False), ("x1", True)):
        gappy = frame.assign(**{column: frame[column].where(frame.x2 > 0)})
        (warning,) = told(lambda gappy=gappy: pseudolik.glm("score ~ x1", gappy))
        assert ("fill" in warning.lower()) == advises


def test_another_fits_notes_add_only_what_is_new():
    first, second = Notes(), Notes()
    for name in "ab":
        first.about(name).add("high_leverage", leverage=0.5, advice="")
    for name, leverage in zip("abc", (0.5, 0.6, 0.6), strict=True):
        second.about(name).add("high_leverage", leverage=leverage, advice="")
    first.take_new(second)
    assert [(n.experiments, n.facts["leverage"]) for n in first] == [
        (("a", "b"), 0.5),
        (("c",), 0.6),
    ]


def test_a_prespecified_model_is_told_of_no_selection():
    frame = sites([150, 150, 4]).assign(count=lambda d: 5 * d["count"])
    frame.loc[0, "x1"], frame.loc[1:9, "x2"] = 25.0, np.nan
    frame.loc[0, "y"] = 15.0
    formulas = ["y ~ x1 + x2 + x3", "count ~ x2 + x3 + x4"]
    with quiet():
        model = pseudolik.glm(formulas, frame, [None, "poisson"], by="site", missing="fill")
        given, searched = model.fit_subset(model.predictor_names), model.fit()
    for topic in ("has leverage", "design effect", "too few rows"):
        assert any(topic in note for note in given.notes)
    assert not [note for note in given.notes if "select" in note or "search" in note]
    assert any("owe its selection" in note for note in searched.notes)
