import gzip
import io
import json
import lzma
import os
import pickle
import subprocess
import sys
import zipfile
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik.results.storage import archive as storage
from tests.archives import archive_of, edited, load
from tests.helpers import (
    DATA,
    FAMILIES,
    causes,
    family_frame,
    frozen_panel,
    mixed_model,
    outcomes,
    quiet,
    refused,
    survey,
)
from tests.imputed_data import completed

RICH = (
    "bs(x1, df=4) + center(x2):C(f, Sum) + standardize(np.exp(x3 / 2)) + I(x4.clip(-1, 1) ** 2)"
    " + te(cr(x4, df=3), cc(x5, df=3), constraints='center')"
)


@pytest.mark.slow
def test_a_new_process_gets_the_same_summary_and_predictions(frame, tmp_path):
    model = mixed_model(frame, RICH)
    fit = model.fit_subset(model.predictor_names)
    fit.save(tmp_path / "fit")
    frame.to_pickle(tmp_path / "frame")
    script = (
        "import pandas as pd, pseudolik, sys; fit = pseudolik.load(sys.argv[1] + '/fit');"
        "print(fit.summary(), fit.predict(pd.read_pickle(sys.argv[1] + '/frame')).to_csv())"
    )
    printed = subprocess.check_output([sys.executable, "-c", script, tmp_path], text=True)
    assert printed == f"{fit.summary()} {fit.predict(frame).to_csv()}\n"


def test_everything_comes_back(fit):
    back = load(archive_of(fit))
    for name in ("bic_table", "coef", "variability", "resid_deviance"):
        pd.testing.assert_frame_equal(getattr(back, name), getattr(fit, name))
    pd.testing.assert_frame_equal(back.path.params, fit.path.params)
    pd.testing.assert_frame_equal(back.predictor_tests(), fit.predictor_tests())
    assert_allclose(back["passed"].get_margeff().margeff, fit["passed"].get_margeff().margeff)
    assert str(load(archive_of(back)).summary()) == str(fit.summary())


@pytest.mark.parametrize("name", FAMILIES)
def test_every_family_and_link_comes_back(name):
    frame = family_frame(name, 200)
    fit = pseudolik.glm("y ~ x1", frame, FAMILIES[name][0], offset="o").fit_subset("x1")
    back = load(archive_of(fit))
    assert back.predict(frame).equals(fit.predict(frame))
    assert back.resid_deviance.equals(fit.resid_deviance)


@pytest.mark.parametrize(
    "index",
    [
        pd.Index([f"p{i}" for i in range(300)], name="id"),
        pd.date_range("2020-01-01", periods=300, tz="Europe/Paris"),
        pd.period_range("2020-01", periods=300, freq="M"),
        pd.MultiIndex.from_product([range(100), list("abc")], names=["id", None]),
    ],
)
def test_row_labels_come_back(frame, index):
    back = load(archive_of(pseudolik.glm("score ~ x1", frame.set_axis(index)).fit()))
    assert back.fittedvalues.index.equals(index)
    assert back.fittedvalues.index.names == index.names


def test_the_rows_can_be_left_out(frame):
    frame.index = [f"patient{i}" for i in frame.index]
    fit = mixed_model(frame, "bs(x1, df=4) + x2 + f").fit()
    data = archive_of(fit, remove_data=True)
    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        assert b"patient" not in archive.read("fit.json")
        arrays = [np.load(archive.open(name)) for name in archive.namelist()[1:]]
    assert not any(300 in array.shape for array in arrays)
    back = load(data)
    assert str(back.summary()) == str(fit.summary())
    assert (
        back.get_prediction(frame).summary_frame().equals(fit.get_prediction(frame).summary_frame())
    )
    with refused("no training rows"):
        back.predict()
    fit.remove_data()
    assert b"patient" not in pickle.dumps(fit)


def test_own_functions_need_consent_and_a_definition(frame):
    def double(values):
        return 2 * values

    fit = pseudolik.glm("score ~ double(x1)", frame).fit()
    with refused("'double(x1)'", "trust=True"):
        load(archive_of(fit))
    with refused("needs your own 'double'"):
        load(archive_of(fit), trust=True)
    back = pseudolik.load(io.BytesIO(archive_of(fit)), trust=True)
    assert back.predict(frame).equals(fit.predict(frame))


@pytest.mark.parametrize(
    "code",
    [
        "open('{path}', 'w')",
        "I(_column0_.to_csv('{path}'))",
        "np.save('{path}', _column0_)",
        "I(np.lib.npyio.save('{path}', 1))",
        "I([open('{path}', 'w') for _ in [1]])",
        "I((lambda: open('{path}', 'w'))())",
        "np.abs(_column0_, where=open('{path}', 'w'))",
        "I(__import__('os').mkdir('{path}'))",
        "I(_column0_.__class__)",
        "Q('open')('{path}', 'w')",
        "I(_column0_ + 9 ** 9 ** 9)",
    ],
)
def test_code_in_a_file_is_refused_and_never_run(frame, tmp_path, code):
    data = archive_of(pseudolik.glm("score ~ np.exp(x1 / 4)", frame).fit())
    code = json.dumps(code.format(path=tmp_path / "ran")).encode()
    with refused("outside the safe set"):
        load(edited(data, lambda _, text: text.replace(b'"np.exp(_column0_ / 4)"', code)))
    assert not list(tmp_path.iterdir())


def test_other_modules_and_pickled_arrays_are_refused(frame):
    data = archive_of(pseudolik.glm("score ~ np.exp(x1 / 4)", frame).fit())
    with refused("outside the safe set"):
        load(edited(data, lambda _, text: text.replace(b'"numpy"', b'"math"')))
    objects = io.BytesIO()
    np.save(objects, np.array([{}]), allow_pickle=True)
    with refused("damaged"):
        load(edited(data, lambda name, text: objects.getvalue() if name.endswith(".npy") else text))


def test_truncated_damaged_foreign_and_newer_files(fit):
    data = archive_of(fit)
    for length in (0, 3, 100, len(data) // 2, len(data) - 5):
        with refused("truncated or damaged"):
            load(data[:length])
    with refused("truncated or damaged"):
        load(data[:500] + bytes(40) + data[540:])
    other = io.BytesIO()
    np.savez(other, a=[1])
    for foreign in (b"a,b\n1,2\n", pickle.dumps(fit), other.getvalue()):
        with refused("not written by pseudolik"):
            load(foreign)
    with refused("format version 99", "Upgrade"):
        load(
            edited(
                data,
                lambda _, text: text.replace(b'"version": %d' % storage.VERSION, b'"version": 99'),
            )
        )


def test_a_failed_save_leaves_the_old_file(fit, tmp_path, monkeypatch):
    def fail(*_, **__):
        raise OSError("disk full")

    fit.save(tmp_path / "fit")
    monkeypatch.setattr(storage.np.lib.format, "write_array", fail)
    with pytest.raises(OSError, match="disk full"):
        fit.save(tmp_path / "fit")
    assert [path.name for path in tmp_path.iterdir()] == ["fit"]
    assert pseudolik.load(tmp_path / "fit").selected == fit.selected


def test_a_version_1_file_opens_whole(studies):
    fit, then = (
        pseudolik.load(DATA / "version_1.pseudolik"),
        json.loads((DATA / "version_1.json").read_text()),
    )
    assert fit.selected == then["selected"]
    assert fit.params.to_dict() == then["params"]
    assert_allclose(fit.bse, then["bse"], rtol=1e-10)
    assert_allclose(
        fit.predict(studies.query("study == 'c'").head(5)), then["predictions"], rtol=1e-10
    )
    assert_allclose(fit.resid_pearson.pow(2).sum(), then["pearson"], rtol=1e-10)
    assert_allclose(fit.bic_table.pseu_bic.min(), then["pseu_bic"])
    assert fit.path.params.shape == tuple(then["path"])
    assert f"{then['pseu_bic']:.2f}" in str(fit.summary())
    names = [name for name in fit.params.index if ".cr(x1" in name]
    with quiet():  # it has no subjects, so its tests stay the large-sample ones
        assert_allclose(
            fit.predictor_tests().pvalue[fit.selected].item(), fit.wald_test(names).pvalue
        )
    assert str(load(archive_of(fit)).summary()) == str(fit.summary())


def test_a_version_2_file_opens_whole():
    fit = pseudolik.load(DATA / "version_2.pseudolik")
    then = json.loads((DATA / "version_2.json").read_text())
    assert (fit.selected, fit.notes) == (then["selected"], then["notes"])
    assert_allclose(fit.summary_frame()[["coef", "std_err", "df"]], then["estimates"], rtol=1e-10)
    new = survey().head(5).assign(near=lambda d: d.x2 + 0.05 * d.x7)
    assert_allclose(fit.predict(new), then["predictions"], rtol=1e-10)
    assert fit.evidence.pattern.to_dict() == then["patterns"]
    assert_allclose(fit.evidence.pvalue, then["evidence"], rtol=1e-10)
    assert fit.alternatives().alternative.tolist() == then["alternatives"]
    assert_allclose(fit.predictor_tests().pvalue[fit.selected], then["tests"], rtol=1e-10)
    assert_allclose(fit.f_test(np.eye(len(fit.params))[1:3]).pvalue, then["f_test"], rtol=1e-6)
    assert fit.path.selected[-1] == then["path"]
    assert "adaptive, FDR 10%" in str(fit.summary())


def figures_of_version_3(fit):
    new = outcomes(6, seed=1).assign(site=[0, 1] * 3)
    tables = {
        "estimates": fit.summary_frame()[["coef", "std_err"]],
        "ancillary": fit.ancillary[["coef", "std_err"]],
        "refit": fit.predict(new, "own"),
        "penalized": fit.predict(new, "own", estimates="penalized"),
        "survival": fit.predict(new, "own", times=0.5),
        "deviance": fit.score(outcomes(60, seed=1).assign(site=0)).deviance,
        "hazards": fit.proportional_hazards().statistic,
    }
    return {key: np.nan_to_num(np.ravel(table), nan=-1).tolist() for key, table in tables.items()}


def test_a_version_3_file_opens_whole():
    fit = pseudolik.load(DATA / "version_3.pseudolik")
    then = json.loads((DATA / "version_3.json").read_text())
    for key, values in figures_of_version_3(fit).items():
        assert_allclose(values, then[key], rtol=1e-8, atol=1e-12, err_msg=key)
    assert "l1_ratio 0.9" in str(fit.summary())
    assert fit.pooled("claims", "fixed").n_experiments["x1"] == 2
    with refused("left out"):
        fit["wild_3"]


@pytest.mark.parametrize("name", ["version_3_notes", "version_4"])
def test_saved_notes_keep_their_words_and_still_merge(name):
    fit = pseudolik.load(DATA / f"{name}.pseudolik")
    then = json.loads((DATA / f"{name}.json").read_text())
    assert_allclose([fit.params, fit.bse], [then["params"], then["bse"]], rtol=1e-10)
    assert fit.notes == then["notes"]
    merged = [line.partition("] ")[2] for line in then["compact"] if ", as in '" in line]
    assert merged
    assert all(text in fit.summary(compact=True).extra_txt for text in merged)


def test_a_version_5_file_keeps_its_evidence_inflation_and_selective_intervals():
    fit = pseudolik.load(DATA / "version_5.pseudolik")
    then = json.loads((DATA / "version_5.json").read_text())
    assert_allclose(fit.evidence.pvalue.head(20), then["evidence"], rtol=1e-10)
    assert (fit.inflation, fit.notes) == (then["inflation"], then["notes"])
    assert_allclose(fit.selective(), then["selective"], rtol=1e-8)


def figures_of_version_6(fit):
    new = outcomes(4, seed=1)
    tables = {
        "estimates": fit.summary_frame()[["coef", "std_err", "df", "missing_information"]],
        "ancillary": fit.ancillary[["ci_lower", "ci_upper"]],
        "predictions": fit.get_prediction(new).summary_frame(),
        "survival": fit.predict(new, times=0.5),
        "tests": fit.predictor_tests().pvalue,
        "joint": fit.wald_test_terms().table.pvalue,
    }
    return {key: np.ravel(table).astype(float).tolist() for key, table in tables.items()}


def test_a_version_6_file_keeps_what_was_pooled_over_imputations():
    fit = pseudolik.load(DATA / "version_6.pseudolik")
    then = json.loads((DATA / "version_6.json").read_text())
    for key, values in figures_of_version_6(fit).items():
        assert_allclose(values, then[key], rtol=1e-8, err_msg=key)
    assert "5 of 5" in str(fit.summary())


@pytest.mark.parametrize("version", [1, 2, 3, 4])
def test_older_files_have_no_inflation_even_when_saved_again(version):
    fit = load(archive_of(pseudolik.load(DATA / f"version_{version}.pseudolik")))
    with refused("version 5", "no inflation"):
        _ = fit.inflation


def test_older_files_say_what_they_lack():
    fit = pseudolik.load(DATA / "version_2.pseudolik")
    new = survey().assign(near=lambda d: d.x2 + 0.05 * d.x7)
    assert "summary(compact=False)" in str(fit.summary(compact=True))
    assert fit.score(new, weights=1).n_rows.min() == len(new)
    with refused("version 3", "weights="):
        fit.score(new)
    with refused("by=", "version 3"):
        fit.predict(new, "own")


@pytest.mark.parametrize(("opener", "mode"), [(open, "ab"), (gzip.open, "wb"), (lzma.open, "wb")])
def test_files_that_cannot_seek_back(fit, tmp_path, opener, mode):
    with opener(tmp_path / "fit", mode) as file:
        fit.save(file)
    with opener(tmp_path / "fit", "rb") as file:
        assert pseudolik.load(file).params.equals(fit.params)


def test_two_fits_in_one_file_are_not_taken_for_one(fit):
    with refused("more than one archive"):
        load(archive_of(fit) + archive_of(fit, remove_data=True))
    with refused("opened as binary"):
        fit.save(io.StringIO())


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="there are no named pipes here")
def test_a_named_pipe_stays_one(fit, tmp_path, monkeypatch):
    os.mkfifo(tmp_path / "pipe")
    with ThreadPoolExecutor(1) as pool:
        back = pool.submit(pseudolik.load, tmp_path / "pipe")
        fit.save(tmp_path / "pipe")
        assert back.result().params.equals(fit.params)
    monkeypatch.setattr(storage, "_PATIENCE", 0)
    with pytest.raises(BrokenPipeError, match="nothing reads"):
        fit.save(tmp_path / "pipe")
    assert (tmp_path / "pipe").is_fifo()


def figures_of_version_7(fit):
    new = causes(4, seed=1).assign(w=1.0)
    tables = {
        "risk": fit.risk(new, 0.5)[["risk", "std_err"]],
        "effects": fit.effects(times=0.5, data=new).table[["estimate", "std_err"]],
        "tests": fit.predictor_tests().pvalue,
    }
    return {key: np.ravel(table).astype(float).tolist() for key, table in tables.items()}


def test_a_version_7_file_keeps_its_competing_causes_and_its_survey():
    fit = pseudolik.load(DATA / "version_7.pseudolik")
    then = json.loads((DATA / "version_7.json").read_text())
    for key, values in figures_of_version_7(fit).items():
        assert_allclose(values, then[key], rtol=1e-8, err_msg=key)
    assert fit.coef_table(intervals=True).rows == then["table"]
    assert (fit.nobs, fit.n_subjects) == (90, 30)
    assert "package pseudolik 0.3.0." in fit.methods()


def figures_of_version_8(fit):
    panel, traits = frozen_panel()
    new = panel.table(traits)
    tables = {
        "heritability": fit.heritability,
        "predicted": fit.predict(new)[::10],
        "penalized": fit.predict(new, estimates="penalized")[::10],
        "fitted": fit.fittedvalues.fillna(0)[::10],
        "test": fit.t_test(np.ones(len(fit.params)), use_t=True).pvalue,
    }
    return {key: np.ravel(table).astype(float).tolist() for key, table in tables.items()}


@pytest.mark.parametrize("name", ["version_8", "version_8_markers"])
def test_a_version_8_file_keeps_its_kinship(name):
    fit = pseudolik.load(DATA / f"{name}.pseudolik")
    then = json.loads((DATA / f"{name}.json").read_text())
    for key, values in figures_of_version_8(fit).items():
        assert_allclose(values, then[key], rtol=1e-8, err_msg=key)
    assert "package pseudolik 0.4.0." in fit.methods()


def as_version_6(archive):
    """Return a file that claims to be older, so that its migration forgets what was added."""
    return edited(archive, lambda _, text: text.replace(b'"version": 8', b'"version": 6', 1))


def test_an_older_file_finds_its_competing_causes_or_says_that_it_cannot():
    frame = causes()
    formulas = ["Surv(t, cause == 1) ~ x1", "Surv(t, cause == 2) ~ x1"]
    fit = pseudolik.glm(formulas, frame, "cox").fit_subset("x1")
    assert load(as_version_6(archive_of(fit))).risk(frame, 1).equals(fit.risk(frame, 1))
    with pytest.warns(pseudolik.PseudolikWarning) as caught:
        load(as_version_6(archive_of(fit, remove_data=True))).risk(frame, 1)
    assert any("cannot say whether other events compete" in str(w.message) for w in caught)
    stratified = pseudolik.glm(formulas[0], frame, "cox", sampling_strata="centre").fit()
    with refused("too old", "sampling strata"):
        load(as_version_6(archive_of(stratified))).risk(frame, 1)
    with refused("version 7", "fit_imputed"):
        pseudolik.load(DATA / "version_6.pseudolik").effects(data=outcomes(), times=1)


def test_no_file_or_pickle_holds_the_users_table_or_imputed_rows(frame):
    frame = frame.assign(secret="a name")
    fit = pseudolik.glm("score ~ x1", frame).fit()
    assert b"a name" not in pickle.dumps(fit)
    assert pickle.loads(pickle.dumps(fit))._record.experiments[0].training.source is None
    imputed = pseudolik.fit_imputed(pseudolik.glm("score ~ x1", d) for d in completed(frame))
    for copy in (load(archive_of(imputed)), pickle.loads(pickle.dumps(imputed))):
        assert not any(e.training for fit in copy._record.data_sets for e in fit.experiments)
