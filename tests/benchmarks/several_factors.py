"""Nested and crossed designs, by the parametric bootstrap."""

from harness import boot_mer, heading, lme_python, peak_gigabytes, per_replicate, r_data, report, report_limit

import lmeboot_ppl as lb

SMALL = [
    ("Machines", "score ~ Machine + (1 | Worker/Machine)", 3),
    ("Penicillin", "diameter ~ 1 + (1 | plate) + (1 | sample)", 2),
]
# Package, data set, formula, our B, bootMer's B, target.
LARGE = [
    ("mlmRev", "Chem97", "score ~ gcsecnt + (1 | lea/school)", 500, 20, 30),
    ("mlmRev", "ScotsSec", "attain ~ verbal * sex + (1 | primary) + (1 | second)", 2000, 100, 20),
    ("lme4", "InstEval", "y ~ service + (1 | s) + (1 | d)", 8, 4, 1),
]


def main():
    heading("Several grouping factors, a replicate")
    for name, formula, target in SMALL:
        data = lb.load_dataset(name)
        ours = per_replicate(lb.fit(formula, data), "parametric", 10_000)
        report(name, ours, "lme-python", lme_python(formula, data, 10_000), target)
    for package, name, formula, B, peer_B, target in LARGE:
        if (data := r_data(package, name)) is not None:
            ours = per_replicate(lb.fit(formula, data), "parametric", B, repeats=1)
            report(name, ours, "bootMer", boot_mer(formula, data, peer_B), target)
    report_limit("peak memory of all the above", peak_gigabytes(), "GB", 4)


if __name__ == "__main__":
    main()
