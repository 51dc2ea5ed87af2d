"""Size and power of the tests, and coverage of the prediction intervals, on 20 groups of 6 rows.

The one argument is the number of data sets under each null.
"""

import sys
from pathlib import Path

sys.path.insert(0, str(Path(__file__).resolve().parents[1]))

from simulations import TESTS, coverages, rejections


def main(n_sim=400):
    band = 1.96 * (0.05 * 0.95 / n_sim) ** 0.5
    print(
        f"Rejections at 5%, B = 99. Size on {n_sim} data sets (band {0.05 - band:.3f} to {0.05 + band:.3f})"
    )
    for name in TESTS:
        size, power = rejections(name, False, n_sim, 99), rejections(name, True, n_sim // 8, 99)
        verdict = "" if abs(size - 0.05) <= band else "OUTSIDE THE BAND"
        print(f"{name:<26} size {size:.3f}   power {power:.2f}   {verdict}", flush=True)

    print(f"\nCoverage of 95% intervals, B = 500, on {n_sim // 2} data sets, with its standard error")
    cases = [(scheme, "gaussian") for scheme in ("parametric", "residual", "reb")] + [
        ("parametric", "poisson")
    ]
    for scheme, family in cases:
        for target, shares in coverages(scheme, n_sim // 2, 500, family).items():
            print(
                f"{family:<9} {scheme:<11} {target:<21} {shares.mean():.3f} ± {shares.sem():.3f}", flush=True
            )


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
