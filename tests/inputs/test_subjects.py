import numpy as np
import pytest

import pseudolik
from pseudolik import PseudoLikelihoodModel, PseudolikWarning
from tests.helpers import assert_same_fit, flat, refused


def pair(first, second, **options):
    return PseudoLikelihoodModel(
        [("score ~ x1", None, first), ("passed ~ x1", "binomial", second)], **options
    )


def test_equal_index_labels_are_one_subject(frame):
    frame["id"] = frame.index
    first, second = frame.iloc[:200], frame.iloc[150:].iloc[::-1]
    fit = pair(first, second).fit()
    assert_same_fit(fit, pair(first, second.astype({"id": float}), subject="id").fit())
    assert "Subjects: 300" in flat(fit.summary()) and "Shared subjects: 50" in flat(fit.summary())
    assert "subject=False is right" in flat(fit.summary())
    assert "subject=False" not in flat(pair(frame, frame).fit().summary())


def test_repeated_labels_pair_by_position_only_in_identical_indexes(frame):
    repeated = frame.set_axis(np.arange(300) // 3)
    assert_same_fit(pair(repeated, repeated.copy()).fit(), pair(frame, frame).fit())
    with refused("'score'", "repeats the label 0", "subject="):
        pair(repeated, frame)
    assert pair(repeated, frame, subject=False).fit().fittedvalues.shape == (600, 2)


@pytest.mark.parametrize("form", ["{}", "{:03d}", " {}", "{}.0"])
def test_ids_that_differ_only_in_form_are_refused(frame, form):
    frame["id"] = frame.index
    other = frame.assign(id=frame.id.map(form.format))
    with refused("'passed'", repr(form.format(0)), "'score' has 0", "do not match"):
        pair(frame, other, subject="id")
    with refused("the index", "do not match"):
        pair(frame, other.set_index("id"))


def test_ids_that_match_nowhere_are_warned_of(frame):
    with pytest.warns(PseudolikWarning, match="No id in the subject column 'id' occurs in two"):
        pair(
            frame.assign(id=frame.index),
            frame.assign(id=[f"P{i}" for i in frame.index]),
            subject="id",
        )


def test_missing_ids_are_refused(frame):
    frame["id"] = frame.index
    with refused("'passed'", "missing in 1 row", "first at 4"):
        pair(frame, frame.assign(id=frame.id.mask(frame.id == 4)), subject="id")
    with refused("'passed'", "no column 'id' for subject", "Did you mean 'ID'"):
        pair(frame, frame.rename(columns={"id": "ID"}), subject="id")
    with refused("name of a column"):
        pair(frame, frame, subject=frame.id)


def test_rows_without_a_by_level_are_not_lost_in_silence(frame):
    frame["f"] = frame.f.mask(frame.index < 2)
    with pytest.warns(PseudolikWarning, match="by column 'f' is missing in 2 rows"):
        assert pseudolik.glm("score ~ x1", frame, by="f").nobs == 298
    with refused("by column 'f' is missing"):
        pseudolik.glm("score ~ x1", frame, by="f", missing="raise")
