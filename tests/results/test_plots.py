import io
import itertools

import numpy as np
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik.results.report.figures import evidence_plot
from tests.helpers import people, quiet, refused, sites

pyplot = pytest.importorskip("matplotlib.pyplot")
PLOTS = ["plot_path", "plot_bic", "plot_coef", "plot_heatmap", "plot_fit", "plot_evidence"]


def svg(figure):
    file = io.StringIO()
    with pyplot.rc_context({"svg.fonttype": "none"}):
        figure.savefig(file, format="svg")
    return file.getvalue()


@pytest.mark.parametrize("name", PLOTS)
def test_each_plot_takes_an_axes_and_returns_its_figure(fit, name):
    figure, ax = pyplot.subplots()
    assert getattr(fit, name)(ax=ax) is figure
    assert ax.has_data()
    assert getattr(fit, name)().axes[0].has_data()


@pytest.mark.parametrize("name", ["plot_path", "plot_coef", "plot_heatmap"])
def test_names_stay_text(frame, name):
    odd = frame[["score", "x1", "x2"]].set_axis(["$y$", r"$\frac$", "_x"], axis=1)
    drawn = svg(getattr(pseudolik.glm("`$y$` ~ .", odd).fit(), name)())
    assert r">$\frac$<" in drawn
    assert ">_x<" in drawn


@pytest.mark.parametrize("name", PLOTS)
def test_an_empty_model_can_be_plotted(frame, name):
    assert "<svg" in svg(getattr(pseudolik.glm("x3 ~ x4 + x5", frame).fit(), name)())


def test_the_forest_plot_draws_the_intervals(fit):
    ax = fit.plot_coef(alpha=0.1).axes[1]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert ax.get_title() == "passed"
    assert_allclose(ends, fit.conf_int(0.1).filter(like="passed", axis=0)[1:])


def test_criteria_overlay(model, fit):
    lasso = model.fit("lasso", refine=False)
    for figure in (fit.plot_bic(others=[lasso]), lasso.plot_bic(fit.plot_bic().axes[0])):
        curves = [line for line in figure.axes[0].lines if line.get_gid() == "pseu-BIC"]
        assert curves[0].get_color() != curves[1].get_color()
        assert_allclose(curves[1].get_ydata(), lasso.bic_table.pseu_bic)
        assert {"SCAD", "lasso"} <= {
            text.get_text() for text in figure.axes[0].get_legend().get_texts()
        }


def test_the_fit_plot_reads_new_responses(frame):
    new = people(50, seed=4)
    words = [own.assign(passed=own.passed.map({0: "no", 1: "yes"})) for own in (frame, new)]
    fit = pseudolik.glm("passed ~ x1", words[0], "binomial").fit()
    points = fit.plot_fit(data=words[1]).axes[0].lines[0]
    assert_allclose(points.get_xydata().T, [fit.predict(new).passed, new.passed])


def test_the_heatmap_of_z(fit):
    images = fit.plot_heatmap(values="z").axes[0].images
    assert_allclose(images[2].get_array().ravel(), fit.tvalues.filter(like="visits")[1:])


def test_a_subset_has_no_path_to_plot(model):
    with refused("no path"):
        model.fit_subset("x1").plot_path()


@pytest.mark.slow
def test_resampling_plots(model):
    assert ">x1<" in svg(model.split_inference(4, seed=0).plot())
    assert ">x1<" in svg(model.stability_selection(4, seed=0).plot())
    assert "1se: " in svg(model.cross_validate(3, seed=0, n_lambda=10).plot())


def test_a_notebook_draws_a_returned_figure_once(fit, monkeypatch):
    formatter = pytest.importorskip("IPython.core.formatters").DisplayFormatter()
    monkeypatch.setattr(pyplot, "get_backend", lambda: "inline")
    figure = fit.plot_path()
    assert pyplot.get_fignums()  # a cell that does not return it draws it at its end
    formatter.format(figure)
    assert not pyplot.get_fignums()
    assert ">x1<" in svg(figure)


def test_no_name_covers_a_named_point():
    ax = pyplot.subplots()[1]
    ax.set(xlim=(0, 1), ylim=(0, 1))
    evidence_plot._label(ax, [(0.2, 0.5, "first"), (0.25, 0.5, "second")])
    first, second = (text.xyann[1] for text in ax.texts)
    assert first < 0.47
    assert second == pytest.approx(0.5)


def test_estimates_are_drawn_as_a_forest_with_a_panel_for_each_unit(fit):
    effects = fit.effects("f")
    figure = effects.plot()
    assert len(figure.axes) == 3
    for ax, (_, rows) in zip(
        figure.axes, effects.table.groupby("experiment", sort=False), strict=True
    ):
        assert_allclose(ax.lines[0].get_xdata(), rows.estimate)
        limits = [segment[:, 0] for segment in ax.collections[0].get_segments()]
        assert_allclose(limits, rows[["ci_lower", "ci_upper"]])
    with refused("several panels", "subset"):
        effects.plot(figure.axes[0])
    (ax,) = fit.effects("f", "ratio", experiment=["passed", "visits"]).plot().axes
    assert ax.get_xscale() == "log" and len(ax.get_yticklabels()) == 4


def test_a_number_that_is_set_gives_curves_and_users_text_stays_text(frame):
    levels = {"a": "$a^$", "b": "_<b>", "c": "=c&"}
    fit = pseudolik.glm("passed ~ x1 + f", frame.assign(f=frame.f.map(levels)), "binomial").fit()
    margins = fit.margins({"x1": [1, -1, 0]}, by="f")
    (ax,) = margins.plot().axes
    ax.figure.canvas.draw()
    assert len(ax.lines) == len(ax.collections) == 3
    wanted = margins.table.query("f == '$a^$'").sort_values("x1")
    assert_allclose(ax.lines[0].get_xydata(), wanted[["x1", "estimate"]])
    assert "<b>" not in margins.summary().as_html() and "<b>" not in margins._repr_html_()
    assert r"\$a\textasciicircum{}\$" in margins.summary().as_latex()


def collisions(figure):
    """Return the texts that overlap another, or that run off the figure."""
    figure.draw_without_rendering()
    texts = list(figure.texts)
    for ax in figure.axes:
        texts += [ax.title, ax.xaxis.label, ax.yaxis.label]
        texts += ax.get_legend().get_texts() if ax.get_legend() else []
        for axis in (ax.xaxis, ax.yaxis):
            low, high = sorted(axis.get_view_interval())
            texts += [t.label1 for t in axis.get_major_ticks() if low <= t.get_loc() <= high]
    boxes = [
        (t.get_text(), t.get_window_extent()) for t in texts if t.get_visible() and t.get_text()
    ]
    page = figure.bbox.padded(1)
    found = [text for text, box in boxes if not (page.contains(*box.p0) and page.contains(*box.p1))]
    pairs = itertools.combinations(boxes, 2)
    return found + [(a, b) for (a, one), (b, other) in pairs if one.padded(-1).overlaps(other)]


@pytest.mark.parametrize(
    "count", [2, *(pytest.param(count, marks=pytest.mark.slow) for count in (1, 5, 7, 12))]
)
def test_no_labels_overlap_with_long_names(count):
    frame = sites([120] * count)
    long = "Mean systolic blood pressure at the second visit, mmHg"
    names = [
        f"Death or readmission to hospital within {k + 1} months of surgery" for k in range(count)
    ]
    frame = frame.rename(columns={"x1": long}).assign(site=np.repeat(names, 120))
    right = f"`{long}` + f + bs(x2, df=3)"
    with quiet():
        models = [pseudolik.glm(dict.fromkeys(names, f"event ~ {right}"), frame, "binomial")]
        models.append(pseudolik.glm(f"event ~ {right}", frame, "binomial", by="site"))
        fits = [model.fit(c=0.1) for model in models]  # which keeps every term
        figures = [fits[0].plot_heatmap(), fits[0].plot_fit(), fits[0].plot_path()]
        figures += [
            fits[0].plot_coef(columns=long, exponentiate=True),
            fits[0].effects(long).plot(),
        ]
        figures += [fit.plot_coef(exponentiate=ratios) for fit in fits for ratios in (False, True)]
    assert [collisions(figure) for figure in figures] == [[]] * len(figures)


def test_ratios_stand_on_a_log_axis_and_differences_do_not(fit):
    score, passed, _ = fit.plot_coef(exponentiate=True).axes
    assert (score.get_xscale(), passed.get_xscale()) == ("linear", "log")
    assert passed.get_xlabel().startswith("Odds ratio")
    limits = np.exp(fit.conf_int())
    ends = np.array(passed.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, limits.filter(like="passed", axis=0)[1:])
    (ax,) = fit.plot_coef(exponentiate=True, columns="x1", experiment=["passed", "visits"]).axes
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    assert_allclose(ends, limits.loc[["passed.x1", "visits.x1"]])
    assert ax.get_yticklabels()[1].get_text() == "visits (rate ratio)"
    with refused("Only some", "experiment="):
        fit.plot_coef(pyplot.subplots()[1], exponentiate=True)


def test_a_diamond_of_ratios_is_the_pooled_interval():
    fit = pseudolik.glm("event ~ x1", sites([150] * 4), "binomial", by="site").fit()
    (diamond,) = fit.plot_coef(exponentiate=True).axes[0].patches
    expected = fit.pooled().loc["x1", ["ci_lower", "coef", "ci_upper"]].astype(float)
    assert_allclose(diamond.get_xy()[:3, 0], np.exp(expected))
