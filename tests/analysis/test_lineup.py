import numpy as np
import pytest
from lme4_fits import FITS
from scipy import stats
from simulations import simulate

import lmeboot_ppl as lb

DATA = simulate(np.random.default_rng(5))[0]
FORMULA = "y ~ x + treated + (1 | g)"


def test_the_dialyzer_residuals_stand_out():
    lineup = lb.lineup(lb.fit(FITS["dialyzer"]["formula"], lb.load_dataset("Dialyzer")), x="pressure", seed=1)
    growth = {k: stats.spearmanr(p.pressure, p.residual.abs())[0] for k, p in lineup.data.groupby("panel")}
    assert max(growth, key=growth.get) == lineup.reveal()
    assert [axes.get_title() for axes in lineup.plot().axes] == [str(k) for k in range(1, 21)]


@pytest.mark.parametrize("method", ["REML", "DAStau"])
def test_panels_are_the_fit_and_its_parametric_refits(method):
    fit = lb.fit(FORMULA, DATA, method=method)
    fits = [fit.refit(y) for y in lb.resample(fit, B=3, seed=7)]
    scatter, qq, effects = (lb.lineup(fit, n=4, seed=7, kind=k) for k in ("scatter", "qq", "qq_ranef"))
    fits.insert(scatter.reveal() - 1, fit)
    for panel, own in enumerate(fits, start=1):
        expected = own.residuals()[["conditional_fitted", "conditional_residual"]].to_numpy()
        np.testing.assert_allclose(scatter.data[scatter.data.panel == panel].iloc[:, 1:], expected, atol=1e-5)
        np.testing.assert_allclose(
            qq.data.query("panel == @panel").residual, np.sort(expected[:, 1]), atol=1e-5
        )
        ranef = np.sort(own.ranef["g"].Intercept)
        np.testing.assert_allclose(effects.data.query("panel == @panel").effect, ranef, atol=1e-5)


def test_the_position_is_uniform_and_hidden():
    fit = lb.fit("y ~ x", DATA, cluster="g")
    lineups = [lb.lineup(fit, "x", n=3, seed=seed) for seed in range(60)]
    assert stats.chisquare(np.bincount([lineup.reveal() for lineup in lineups], minlength=4)[1:])[1] > 0.001
    assert len({repr(lineup) for lineup in lineups}) == 1


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"x": "y"}, "give the observed panel away"),
        ({"x": "z"}, "no column 'z'"),
        ({"n": 1}, "at least 2"),
        ({"kind": "qq", "x": "x"}, "only for kind='scatter'"),
        ({"kind": "qq_ranef", "effect": "h"}, "effect must be"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(ValueError, match=message):
        lb.lineup(lb.fit(FORMULA, DATA), **options)


def test_a_column_behind_the_response_is_refused():
    fit = lb.fit("I(y - x) ~ x + (1 | g)", DATA)
    with pytest.raises(ValueError, match="'y' is the response"):
        lb.lineup(fit, x="y")
    assert len(lb.lineup(fit, x="x", n=2, seed=1).data) == 240
