"""Hand-written programs: the cost of reading one, and the general engine against nlme."""

import sys
from pathlib import Path

from harness import heading, in_new_process, per_replicate, r_seconds, report, report_limit

import lmeboot_ppl as lb

TESTS = str(Path(__file__).resolve().parents[1])
sys.path.insert(0, TESTS)

LARGE = f"""
import sys; sys.path.insert(0, {TESTS!r})
import numpy as np, lmeboot_ppl as lb, program_support
rng = np.random.default_rng(0)
g, x, b = np.arange(100_000) % 5000, rng.normal(size=100_000), rng.normal(size=(5000, 2))
fit = lb.fit(program_support.centred, dict(g=g, x=x, y=b[g, 0] + b[g, 1] * x + rng.normal(size=100_000)))
assert fit.converged and "linear mixed model" in repr(fit)
"""

NLME = """
library(nlme)
refit <- function(d) lme(rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * QB, d,
    ~ pressure + I(pressure^2) | Subject, weights = varPower(form = ~ pressure),
    control = list(returnObject = TRUE))
"""


def main():
    from program_support import centred, dialyzer, power_variance, sleepstudy

    heading("Hand-written programs")
    formula = lb.fit("Reaction ~ Days + (Days | Subject)", lb.load_dataset("sleepstudy"))
    program = lb.fit(centred, sleepstudy())
    for scheme in ("parametric", "case"):
        ours, theirs = (per_replicate(fit, scheme, 4000, repeats=5) for fit in (program, formula))
        report_limit(f"sleepstudy, {scheme}: program over formula", ours / theirs, "times", 1.5)

    wall, peak, _ = in_new_process(LARGE)
    report_limit(f"100,000 rows, 5,000 groups: read and fit ({wall:.1f} s)", peak, "GB", 1)

    fit, count = lb.fit(power_variance, dialyzer()), 20
    responses = lb.resample(fit, B=count, seed=1).to_pandas().T.add_prefix("y")
    data = lb.load_dataset("Dialyzer").join(responses.reset_index(drop=True))
    peer = r_seconds(
        NLME.strip(), f"for (k in 1:{count}) {{ d$rate <- d[[paste0('y', k - 1)]]; refit(d) }}", data
    )
    ours = per_replicate(fit, "parametric", 512)
    report("Dialyzer, power variance, general engine", ours, "nlme::lme", peer and peer / count, 10)


if __name__ == "__main__":
    main()
