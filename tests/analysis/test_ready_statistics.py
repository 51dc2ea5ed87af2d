import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import stats
from simulations import simulate
from support import draws, shared_data

import lmeboot_ppl as lb

DATA = simulate(np.random.default_rng(5), effect=0.6)[0]


def test_icc_is_that_of_the_analysis_of_variance():
    F = stats.f_oneway(*(rows.y for _, rows in DATA.groupby("g"))).statistic
    assert lb.icc(lb.fit("y ~ (1 | g)", DATA)) == pytest.approx({"icc": (F - 1) / (F + 5)})


def test_the_published_repeatability():
    fit = lb.fit("BodyL ~ (1 | Population)", shared_data("BeetlesBody"))
    assert lb.icc(fit)["icc"] == pytest.approx(0.2985548, abs=1e-6)


def test_random_slopes_follow_johnson_in_any_coding():
    data = lb.load_dataset("sleepstudy")
    # From lme4's estimates, with days 0 to 9.
    random = 612.09 + 2 * 9.604 * 4.5 + 35.072 * 28.5
    fixed, error = 10.467286**2 * 8.25 * 180 / 179, 654.94
    shares = np.array([fixed, fixed + random]) / (fixed + random + error)
    for days in (data.Days, 3 * data.Days - 40):
        fit = lb.fit("Reaction ~ Days + (Days | Subject)", data.assign(Days=days))
        np.testing.assert_allclose(list(lb.r2(fit).values()), shares, atol=2e-5)


def test_each_factor_has_its_share():
    fit = lb.fit("diameter ~ (1 | plate) + (1 | sample)", lb.load_dataset("Penicillin"))
    total = 0.716908 + 3.730918 + 0.302415
    expected = {"icc": 1 - 0.302415 / total, "icc_plate": 0.716908 / total, "icc_sample": 3.730918 / total}
    assert lb.icc(fit) == pytest.approx(expected, abs=1e-4)


def test_the_latent_scale():
    data = simulate(np.random.default_rng(1), family="poisson")[0]
    logistic = lb.fit("I(y > 2) ~ x + (1 | g)", data, family="binomial")
    variance = logistic.varcorr["g"].iloc[0, 0]
    assert lb.icc(logistic)["icc"] == pytest.approx(variance / (variance + stats.logistic.var()))
    counts = lb.fit("y ~ (1 | g)", data, family="poisson")
    variance = counts.varcorr["g"].iloc[0, 0]
    mean = stats.lognorm.mean(np.sqrt(variance), scale=np.exp(counts.fixef.item()))
    assert lb.icc(counts)["icc"] == pytest.approx(variance / (variance + np.log(1 + 1 / mean)))
    with pytest.raises(ValueError, match="not defined for the quasipoisson"):
        lb.r2(lb.fit("y ~ x", data, family="quasipoisson"))


def test_a_case_replicate_uses_its_own_rows():
    formula = "y ~ x + treated + (1 | g)"
    boot = lb.bootstrap(lb.fit(formula, DATA), "case", B=3, seed=1, statistic=lb.r2)
    for k in range(3):
        for name, value in lb.r2(lb.fit(formula, boot.sample(k))).items():
            assert draws(boot)[0][name][k].item() == pytest.approx(value, abs=1e-6)


@settings(max_examples=20)
@given(st.integers(2, 5), st.integers(2, 5), st.integers(0, 1000))
def test_a_small_permutation_test_is_exact(first, second, seed):
    y = (
        np.random.default_rng(seed).normal(size=first + second).round(1)
        + 1e3
        + np.arange(first + second) / 10
    )
    data = pd.DataFrame({"y": y, "arm": ["a"] * first + ["b"] * second, "t": 0})
    row = lb.permutation_test(data, "y", between="arm", within="t").iloc[0]

    def welch(a, b, axis):
        return np.abs(stats.ttest_ind(b - 1e3, a - 1e3, axis=axis, equal_var=False).statistic).round(6)

    peer = stats.permutation_test((y[:first], y[first:]), welch, alternative="greater", vectorized=True)
    assert (abs(row.t), row.p_value, row.mc_error) == pytest.approx(
        (peer.statistic, peer.pvalue, 0), abs=1e-5
    )


def test_permutations_by_time_point_and_subject():
    options = {"between": "treated", "within": "x", "seed": 1}
    table = lb.permutation_test(DATA, "y", **options)
    last = DATA[DATA.x == 1]
    welch = stats.ttest_ind(last.y[last.treated == 1], last.y[last.treated == 0], equal_var=False)
    assert table.t[1] == pytest.approx(welch.statistic) and table.succeeded.eq(2000).all()
    twice = lb.permutation_test(pd.concat([DATA, DATA]), "y", at=[1], cluster="g", **options)
    np.testing.assert_allclose(twice, table.loc[[1]])
    with pytest.raises(ValueError, match="at must be values of 'x'"):
        lb.permutation_test(DATA, "y", at=7, **options)
    with pytest.raises(ValueError, match="two groups"):
        lb.permutation_test(DATA, "y", between="g", within="x")


def test_a_permutation_test_drops_blank_labels_under_any_index():
    data = lb.load_dataset("sleepstudy").astype({"Subject": str}).assign(late=lambda d: d.Subject > "340")
    messy = data.assign(Subject=data.Subject.mask(data.index < 30, " ")).set_index("Subject", drop=False)
    options = {"between": "late", "within": "Days", "cluster": "Subject", "at": 9, "seed": 1}
    pd.testing.assert_frame_equal(
        *(lb.permutation_test(frame, "Reaction", **options) for frame in (messy, data[30:]))
    )
