"""Seeded studies of size, power and coverage: small in the tests, and large in benchmarks/calibration.py."""

import warnings

import numpy as np
import pandas as pd

import lmeboot_ppl as lb

GROUPS, ROWS = 20, 6
G, X = np.repeat(np.arange(GROUPS), ROWS), np.tile(np.linspace(-1, 1, ROWS), GROUPS)
FRAME = pd.DataFrame({"g": G, "x": X, "treated": G % 2})


def simulate(rng, effect=0.0, sd=1.0, slope_sd=0.0, family="gaussian"):
    """Data with a treatment effect between groups, and the groups' own intercepts."""
    b, slopes = sd * rng.normal(size=GROUPS), slope_sd * rng.normal(size=GROUPS)
    predictor = 1 + (0.5 + slopes[G]) * X + effect * FRAME.treated + b[G]
    y = predictor + rng.normal(size=len(G)) if family == "gaussian" else rng.poisson(np.exp(predictor))
    return FRAME.assign(y=y), b


def coefficient(scheme, formula="y ~ x + treated + (1 | g)", sd=1.0, size=1.5, **options):
    def p_value(rng, false, B):
        data, _ = simulate(rng, size * false, sd, family=options.get("family", "gaussian"))
        fit = lb.fit(formula, data, **options)
        return lb.bootstrap_pvals(fit, scheme, B=B, seed=rng, terms="treated", progress=False).p_value.item()

    return p_value


def ratio(full, reduced, scheme, under_null, under_alternative, method=None):
    def p_value(rng, false, B):
        data, _ = simulate(rng, **(under_alternative if false else under_null))
        fits = [lb.fit(formula, data, method=method) for formula in (full, reduced)]
        return lb.bootstrap_lrt(*fits, scheme, B=B, seed=rng, progress=False).p_value

    return p_value


def permutation(rng, false, B):
    data, _ = simulate(rng, 2.0 * false)
    return lb.permutation_test(data, "y", between="treated", within="x", at=1, B=B, seed=rng).p_value.item()


TESTS = {
    **{f"t, {s}": coefficient(s) for s in ("parametric", "residual", "reb", "wild", "case")},
    "t, wild cluster": coefficient(lb.Wild(aux_dist="rademacher"), "y ~ x + treated", cluster="g"),
    "t, cluster=, case": coefficient("case", "y ~ x + treated", cluster="g"),
    "t, Poisson GLMM": coefficient("parametric", sd=0.5, size=0.8, family="poisson"),
    "ratio, fixed effect": ratio(
        "y ~ x + treated + (1 | g)", "y ~ x + (1 | g)", None, {}, {"effect": 1.5}, "ML"
    ),
    "ratio, variance": ratio("y ~ x + treated + (1 | g)", "y ~ x + treated", None, {"sd": 0}, {"sd": 0.6}),
    "ratio, slope, residual": ratio("y ~ x + (x | g)", "y ~ x + (1 | g)", "residual", {}, {"slope_sd": 1.0}),
    "permutation": permutation,
}


def rejections(name, false, n_sim, B):
    """The share of data sets with p ≤ 0.05."""
    rng = np.random.default_rng([1, list(TESTS).index(name), false])
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        return np.mean([TESTS[name](rng, false, B) <= 0.05 for _ in range(n_sim)])


def coverages(scheme, n_sim, B, family="gaussian"):
    """By target, the share of each data set's 95% intervals, one for each group, that hold it."""
    rng, rows, shares = np.random.default_rng(2), FRAME[X == 1], []
    sd, gaussian = (1.0, True) if family == "gaussian" else (0.5, False)
    for _ in range(n_sim):
        data, b = simulate(rng, sd=sd, family=family)
        fresh, errors = 1.5 + sd * rng.normal(size=GROUPS), rng.normal(size=(2, GROUPS))
        mean = np.array([np.full(GROUPS, 1.5), 1.5 + b, fresh])
        mean = mean if gaussian else np.exp(mean)
        new = mean[1:] + errors if gaussian else rng.poisson(mean[1:])
        questions = {
            "population": ("population", rows, mean[0]),
            "group": ("group", rows, mean[1]),
            "new_group": ("new_group", rows, mean[2]),
            "new_row, known group": ("new_row", rows, new[0]),
            "new_row, new group": ("new_row", rows.drop(columns="g"), new[1]),
        }
        with warnings.catch_warnings(action="ignore", category=UserWarning):
            fit = lb.fit("y ~ x + treated + (1 | g)", data, family=family)
            boot = lb.bootstrap(fit, scheme, B=B, seed=rng, progress=False)
            shares.append({})
            for name, (target, newdata, truth) in questions.items():
                table = boot.predict(newdata, target=target)
                shares[-1][name] = np.mean((table.lower <= truth) & (truth <= table.upper))
    return pd.DataFrame(shares)
