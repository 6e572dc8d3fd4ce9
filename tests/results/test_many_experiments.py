import numpy as np
import pytest
from numpy.testing import assert_allclose

import pseudolik
from pseudolik import PseudolikWarning
from tests.helpers import flat, people, quiet, refused, sites


@pytest.fixture(scope="module")
def sixty():
    with quiet():
        return pseudolik.glm("y ~ x1 + x2 + x3", sites([40] * 60), by="site").fit()


def test_many_sites_are_summarised_by_their_pooled_table(sixty):
    text, row = str(sixty.summary()), sixty.pooled().loc["x1"]
    assert f"x1 {row.coef:.4f} {row.std_err:.4f} <0.001 {row.ci_lower:.3f}" in flat(text)
    assert len(text.splitlines()) < 60
    assert len(sixty.summary(compact=False).tables) == 63


def test_many_responses_are_summarised_by_their_signs():
    frame = people()
    noise = np.random.default_rng(0).normal(size=(300, 10))
    ys = {f"<y{k}>": (k % 2 - 0.5) * 4 * frame.x1 * (k < 9) + noise[:, k] for k in range(10)}
    summary = pseudolik.glm([f"`{y}` ~ x1 + x2" for y in ys], frame.assign(**ys)).fit().summary()
    assert "x1 -+-+- +-+-." in flat(summary)
    assert "10. &lt;y9&gt;" in summary.as_html()
    assert "pooled" not in str(summary)


def test_many_like_warnings_are_raised_as_one():
    with pytest.warns(PseudolikWarning) as caught:
        fit = pseudolik.glm("y ~ x1 + x2 + f", sites([14] * 30), by="site").fit_subset(
            ["x1", "x2", "f"]
        )
    assert len(caught) < 10 < len(fit.notes)


def test_the_forest_has_every_site_and_the_pooled_diamond(sixty):
    pyplot = pytest.importorskip("matplotlib.pyplot")
    figure = sixty.plot_coef(alpha=0.1, method="fixed")
    ax, pooled = figure.axes[0], sixty.pooled(method="fixed", alpha=0.1).loc["x1"]
    ends = np.array(ax.collections[0].get_segments())[:, :, 0]
    inputs = sixty.pooled_inputs().loc["x1"]
    assert_allclose(ends.mean(axis=1), inputs.coef)
    assert_allclose(np.ptp(ends, axis=1), 2 * 1.6448536 * inputs.std_err)
    assert_allclose(ax.patches[0].get_xy()[:3, 0], pooled[["ci_lower", "coef", "ci_upper"]])
    figure.canvas.draw()
    boxes = [label.get_window_extent() for label in ax.get_yticklabels()]
    assert len(boxes) == 61
    assert not any(a.overlaps(b) for a, b in zip(boxes, boxes[1:], strict=False))
    assert [own.get_title() for own in sixty.plot_coef(columns="x2").axes] == ["x2"]
    assert len(sixty.plot_coef(pyplot.subplots()[1]).axes[0].patches) == 2
    assert len(sixty.plot_fit().axes) == 1
    with refused("no column 'x9'"):
        sixty.plot_coef(columns="x9")


@pytest.mark.parametrize("name", ["passed", "visits"])
def test_discrete_responses_are_binned(fit, frame, name):
    pytest.importorskip("matplotlib.pyplot")
    mean = fit.predict(frame)[name]
    bins = frame.assign(mean=mean).groupby((mean.rank() - 1) // 30)[["mean", name]].mean()
    assert_allclose(fit.plot_fit(experiment=name).axes[0].lines[1].get_xydata(), bins)
