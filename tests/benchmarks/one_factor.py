"""One grouping factor: every scheme, a new process, and a million rows."""

from harness import (
    boot_mer,
    heading,
    in_new_process,
    lme_python,
    per_replicate,
    report,
    report_limit,
    shared_data,
)

import lmeboot_ppl as lb

SLEEP = "Reaction ~ Days + (Days | Subject)"
SCHEMES = {
    "residual": lb.Residual(),
    "case, clusters": lb.Case(),
    "case, balanced": lb.Case(balanced=True),
    "case, rows": lb.Case((False, True)),
    "case, both": lb.Case((True, True)),
    **{f"REB {variant}": lb.REB(variant) for variant in (0, 1, 2, "preb", "mreb")},
    **{f"wild, {name}": lb.Wild("hc2", name) for name in ("mammen", "rademacher", "webb", "norm", "gamma")},
}

NEW_PROCESS = f"""
import lmeboot_ppl as lb
lb.bootstrap(lb.fit({SLEEP!r}, lb.load_dataset("sleepstudy")), B=2000, seed=1).confint()
"""

LARGE = """
import time, numpy as np, pandas as pd, lmeboot_ppl as lb
rng, clusters = np.random.default_rng(1), {clusters}
g, x = np.repeat(np.arange(clusters), 20), rng.normal(size=20 * clusters)
y = 1 + x + rng.normal(size=clusters)[g] + 0.5 * rng.normal(size=clusters)[g] * x + rng.normal(size=len(x))
fit = lb.fit("y ~ x + (x | g)", pd.DataFrame(dict(y=y, x=x, g=g)))
for seed in (1, 2):
    start = time.perf_counter()
    assert lb.bootstrap(fit, B=200, seed=seed, progress=False).failures.empty
    print(time.perf_counter() - start)
"""


def all_schemes(name, formula, data, target):
    fit, slow = lb.fit(formula, data), boot_mer(formula, data, 300)
    ours = per_replicate(fit, "parametric", 10_000, repeats=5)
    report(f"{name}, parametric", ours, "lme-python", lme_python(formula, data, 10_000), target)
    report(f"{name}, parametric", ours, "bootMer", slow, 100)
    for label, scheme in SCHEMES.items():
        report(f"{name}, {label}", per_replicate(fit, scheme, 10_000), "bootMer", slow, 100)
    group = next(iter(fit.varcorr))
    for label, statistic in {"fixef": lambda f: f.fixef, "varcorr": lambda f: f.varcorr[group]}.items():
        ours = per_replicate(fit, "parametric", 10_000, statistic=statistic)
        report(f"{name}, a statistic that reads {label}", ours, "bootMer", slow, 30)


def main():
    heading("One grouping factor, a replicate")
    sleep = lb.load_dataset("sleepstudy")
    all_schemes("sleepstudy", SLEEP, sleep, 20)
    if (jsp := shared_data("jsp728")) is not None:
        all_schemes("jsp728", "mathAge11 ~ mathAge8 + gender + class + (1 | school)", jsp, 2.5)

    heading("Whole runs")
    slow = boot_mer(SLEEP, sleep, 2000)
    ours = sorted(in_new_process(NEW_PROCESS)[0] for _ in range(3))[1]
    report("new process: import, fit, B = 2000, intervals", ours, "bootMer", slow and 2000 * slow, 7)
    (_, _, small), (_, memory, large) = (in_new_process(LARGE.format(clusters=n)) for n in (5_000, 50_000))
    report_limit("1,000,000 rows, B = 200: memory", memory, "GB", 3)
    for call, tenth, whole in zip(("first", "second"), map(float, small), map(float, large), strict=True):
        report_limit(f"  {call} call, {whole:.1f} s, over a tenth of the data's", whole / tenth, "times", 12)


if __name__ == "__main__":
    main()
