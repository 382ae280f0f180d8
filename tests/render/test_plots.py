"""Figures are legible with long labels, and a report's draw nothing that it withholds."""

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

from hapc_causal import longitudinal_tmle, survival_tmle, tmle
from hapc_causal._facts import Wording
from hapc_causal.render import plots

pytestmark = pytest.mark.filterwarnings("ignore::hapc_causal.HAPCWarning")
ROW, QUICK = np.arange(200), {"max_degree": 0, "n_folds": 1, "n_jobs": 1}
DF = pd.DataFrame({"a": ROW % 2, "x": np.sin(ROW), "t": ROW // 2 + 1.0, "e": 1})
LONG = "Started a high-intensity statin within 90 days of discharge from hospital, at $5 or $6"


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_long_labels_leave_room_for_the_plot_and_stay_within_the_figure():
    labels = dict.fromkeys(DF, LONG)
    point = tmle(DF, "a", "t", "x", **QUICK).with_labels(labels)
    curves = survival_tmle(DF, "a", "t", "e", "x", times=10, **QUICK).with_labels(labels)
    checks = point.diagnostics
    for ax in (point.plot(), checks.plot_balance(), checks.plot_overlap(), curves.plot()):
        ax.figure.draw_without_rendering()
        assert ax.get_position().width > 0.4
        for text in (one for one in (ax.title, ax.xaxis.label, ax.yaxis.label) if one.get_text()):
            assert all(ax.figure.bbox.contains(*at) for at in text.get_window_extent().corners())


@pytest.mark.parametrize("longitudinal", [False, True])
def test_a_reports_risk_curve_starts_at_its_fifth_event(longitudinal):
    """In each arm, one of 100 has an event at each of the times 1, 2, 3..."""
    if longitudinal:
        df = DF.assign(id=ROW).merge(pd.DataFrame({"p": range(1, 7)}), how="cross").query("p <= t")
        df = df.assign(e=df["p"] == df["t"])
        result = longitudinal_tmle(df, "a", [], [], id="id", period="p", event="e", **QUICK)
    else:
        result = survival_tmle(DF, "a", "t", "e", [], times=6, **QUICK)
    figure, ax = result._describe(result._estimands()).figures[0], plt.subplots()[1]
    figure.draw(result._analyses, Wording(smallest=5), ax)
    for line in ax.lines[:4]:
        time, risk = line.get_data()
        assert np.isnan(risk[time < 5]).all()
        assert_allclose(risk[time >= 5], np.floor(time[time >= 5]) / 100, atol=1e-4)


def test_no_step_of_a_reports_histogram_is_of_fewer_than_five_rows():
    sample = np.repeat([0.11, 0.31, 0.33, 0.36, 0.91], [1, 50, 40, 8, 1])
    for smallest, lowest in [(0, 1), (5, 9 / 23)]:
        ax = plots.overlap(["a", "b"], [sample, sample], "", smallest, None)
        counts = 100 * ax.patches[0].get_data().values
        assert_allclose([counts.sum(), counts[36], counts[13]], [100, lowest, 40])
    assert_allclose(counts[4:13], 51 / 9)
