"""The scikit-learn adapters."""

import pickle
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import sparse

import pseudolik
from tests.helpers import outcomes, quiet, refused

pytest.importorskip("sklearn", minversion="1.6")
from sklearn.feature_selection import SelectFromModel
from sklearn.model_selection import GridSearchCV, PredefinedSplit, ShuffleSplit
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler
from sklearn.utils.estimator_checks import check_estimator

from pseudolik.estimators import PseudoLikelihoodClassifier as Classifier
from pseudolik.estimators import PseudoLikelihoodRegressor as Regressor

FRAME = outcomes(150).assign(fold=lambda rows: rows.id % 3)
X = FRAME[["x1", "x2", "x3", "x4"]]
SPLIT = PredefinedSplit(FRAME.fold)


def native(formulas, family, frame=FRAME, **options):
    with quiet():
        model = pseudolik.glm(
            [f"{y} ~ x1 + x2 + x3 + x4" for y in formulas], frame, family, **options
        )
    return model.cross_validate("fold", penalty="auto").predict(X)


def test_the_regressor_is_the_model_with_gaps_weights_and_groups():
    frame = FRAME.assign(score=FRAME.score.where(FRAME.index > 9))
    y, families = frame[["score", "visits"]], ["gaussian", "poisson"]
    with quiet():
        fitted = Regressor(families, cv=SPLIT).fit(X, y, sample_weight=frame.w, groups=frame.id)
    expected = native(y, families, frame, sampling_weights="w", subject="id")
    assert_allclose(fitted.predict(X), expected, rtol=1e-6)
    errors = ((y - expected) ** 2).mean() / y.var(ddof=0)
    assert fitted.score(X, y) == pytest.approx(1 - errors.mean())
    assert_allclose(pickle.loads(pickle.dumps(fitted)).predict(X), fitted.predict(X))


@pytest.mark.parametrize(("y", "family"), [("passed", "binomial"), ("kind", "multinomial")])
def test_the_classifier_is_the_model(y, family):
    fitted, expected = Classifier(cv=SPLIT).fit(X, FRAME[y]), native([y], family)
    assert_allclose(fitted.predict_proba(X)[:, -expected.shape[1] :], expected, rtol=1e-6)
    assert set(fitted.predict(X)) == set(FRAME[y])


def test_several_labels_may_have_gaps():
    frame = FRAME.assign(passed=FRAME.passed.where(FRAME.index > 4))
    fitted = Classifier(cv=SPLIT).fit(X, frame[["passed", "died"]])
    assert_allclose(
        fitted.predict_proba(X), native(["passed", "died"], "binomial", frame), rtol=1e-6
    )


def test_they_work_in_pipelines_searches_and_selection_with_any_names():
    odd = X.set_axis(["y0", "a ~ b", "class", "x0"], axis=1)
    pipeline = make_pipeline(StandardScaler(), Regressor(cv=3))
    grid = {"pseudolikelihoodregressor__penalty": ["lasso", "ridge"]}
    assert GridSearchCV(pipeline, grid, cv=2).fit(odd, FRAME.score).best_score_ > 0.4
    selector = SelectFromModel(Regressor(penalty="lasso", cv=3)).fit(odd, FRAME[["score", "wild"]])
    assert selector.get_feature_names_out().tolist() == ["y0", "a ~ b"]
    with pytest.raises(ValueError, match="feature names"):
        selector.estimator_.predict(X)
    compact = Regressor(cv=SPLIT).fit(sparse.csr_matrix(X), FRAME.score)
    assert_allclose(compact.coef_, Regressor(cv=SPLIT).fit(X, FRAME.score).coef_, atol=1e-6)


def test_a_constant_feature_keeps_its_place():
    with quiet():
        fitted = Regressor(cv=SPLIT).fit(np.column_stack([np.ones(len(X)), X]), FRAME.score)
    assert_allclose(fitted.coef_, [0, *Regressor(cv=SPLIT).fit(X, FRAME.score).coef_], atol=1e-6)


def test_what_they_cannot_do_is_refused():
    with refused("no single mean"):
        Regressor("ordinal").fit(X, FRAME.passed)
    with refused("each row once"):
        Regressor(cv=ShuffleSplit(3, random_state=0)).fit(X, FRAME.score)
    with refused("0 or 1"):
        Classifier().fit(X, pd.DataFrame({"a": FRAME.passed, "b": FRAME.visits}))


@pytest.mark.slow
@pytest.mark.parametrize("estimator", [Regressor(cv=2), Classifier(penalty="ridge", cv=2)])
def test_they_pass_scikit_learns_checks(estimator):
    reason = "Sampling weights are no repeats: the folds and the dispersion count rows."
    names = [f"check_sample_weight_equivalence_on_{kind}_data" for kind in ("dense", "sparse")]
    with quiet():
        check_estimator(
            estimator, expected_failed_checks=dict.fromkeys(names, reason), on_skip=None
        )


@pytest.mark.slow
def test_only_the_estimators_need_scikit_learn():
    code = "import sys; sys.modules['sklearn'] = None; import pseudolik; print('fine')\n"
    done = subprocess.run(
        [sys.executable, "-c", code + "import pseudolik.estimators"], capture_output=True, text=True
    )
    assert done.stdout == "fine\n"
    assert "needs scikit-learn" in done.stderr


def test_the_classifier_speaks_of_the_users_classes():
    x = np.random.default_rng(0).normal(size=(62, 3))
    y = np.array(["a"] * 30 + ["A"] * 30 + ["{rare}"] * 2, dtype=object)
    x[:30, 0] += 6
    with pytest.warns(pseudolik.PseudolikWarning) as caught:
        classifier = Classifier(penalty="ridge").fit(x, y)
    assert any("{rare}" in str(each.message) for each in caught)
    assert classifier.predict(x[[0, 30]]).tolist() == ["a", "A"]
    y[:4] = np.nan
    with refused("y contains NaN", "4 rows"):
        Classifier().fit(x, y)
