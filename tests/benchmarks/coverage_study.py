"""A coverage study of sleepstudy: 500 data sets by 1,000 replicates, compilation included."""

from harness import boot_mer, heading, in_new_process, report, report_limit

import lmeboot_ppl as lb

FORMULA = "Reaction ~ Days + (Days | Subject)"
STUDY = """
import time
import lmeboot_ppl as lb
fit, start = lb.fit({formula!r}, lb.load_dataset("sleepstudy")), time.perf_counter()
study = lb.coverage(fit, "parametric", n_sim={n_sim}, B=1000, seed=1, progress=False)
print(time.perf_counter() - start, study.summary().failed.sum())
"""


def main():
    heading("Coverage study")
    _, small, _ = in_new_process(STUDY.format(formula=FORMULA, n_sim=100))
    _, large, (seconds, failed) = in_new_process(STUDY.format(formula=FORMULA, n_sim=500))
    peer = boot_mer(FORMULA, lb.load_dataset("sleepstudy"), 200)
    report(
        f"500,000 refits, each ({failed} intervals failed)", float(seconds) / 500_000, "bootMer", peer, 200
    )
    report_limit("peak memory, 500 data sets over 100", large / small, "times", 1.1)


if __name__ == "__main__":
    main()
