"""The check that two forms of one matrix gave the same fit."""

from pandas.testing import assert_frame_equal


def assert_alike(found, expected):
    assert found.selected == expected.selected
    assert found.selected
    assert found.notes == expected.notes
    for get in (
        lambda fit: fit.summary_frame(),
        lambda fit: fit.cov_params(),
        lambda fit: fit.path.params,
        lambda fit: fit.bic_table,
        lambda fit: fit.evidence.sort_index(),
        lambda fit: fit.alternatives(),
    ):
        assert_frame_equal(get(found), get(expected), rtol=1e-6, atol=1e-7)
