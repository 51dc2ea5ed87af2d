"""Where our fixed costs lose to a peer: single fits, short cold runs, and a large dense part."""

from harness import boot_mer, heading, in_new_process, per_replicate, r_data, r_seconds, report, seconds

import lmeboot_ppl as lb

SLEEP = "Reaction ~ Days + (Days | Subject)"
STAR = "math ~ factor(gr) + sx + (1 | id) + (1 | tch) + (1 | sch)"

OURS_COLD = f"""
import lmeboot_ppl as lb
lb.bootstrap(lb.fit({SLEEP!r}, lb.load_dataset("sleepstudy")), B={{B}}, seed=1)
"""
THEIRS_COLD = f"""
import lme_python as peer, polars
frame = polars.DataFrame({{columns!r}})
peer.boot_lmer({SLEEP!r}, frame, peer.lmer({SLEEP!r}, frame), nsim={{B}}, seed=1)
"""


def single_fit(name, formula, data, repeats):
    ours = seconds(lambda: lb.fit(formula, data), repeats)
    theirs = r_seconds(f"m <- lmer({formula}, d)", f"for (k in 1:{repeats}) lmer({formula}, d)", data)
    report(f"{name}, one fit", ours, "lmer", theirs and theirs / repeats, None)


def against_lme_python(sleep):
    try:
        import lme_python as peer
        import polars
    except ImportError:
        print("lme-python is not available")
        return
    columns = sleep.astype({"Subject": str}).to_dict("list")
    frame = polars.DataFrame(columns)
    ours, theirs = seconds(lambda: lb.fit(SLEEP, sleep), 21), seconds(lambda: peer.lmer(SLEEP, frame), 21)
    report("sleepstudy, one fit", ours, "lme-python", theirs, None)
    for B in (2000, 10_000):
        ours, theirs = (
            sorted(in_new_process(code.format(B=B, columns=columns))[0] for _ in range(3))[1]
            for code in (OURS_COLD, THEIRS_COLD)
        )
        report(f"sleepstudy, new process, B = {B}", ours, "lme-python", theirs, None)


def main():
    heading("Where a peer is ahead")
    sleep = lb.load_dataset("sleepstudy")
    single_fit("sleepstudy", SLEEP, sleep, 21)
    against_lme_python(sleep)
    if (star := r_data("mlmRev", "star")) is not None:
        star = star[["math", "gr", "sx", "id", "tch", "sch"]].dropna()
        single_fit("star", STAR, star, 1)
        ours = per_replicate(lb.fit(STAR, star), "parametric", 8, repeats=1)
        report("star, a replicate", ours, "bootMer", boot_mer(STAR, star, 8), None)


if __name__ == "__main__":
    main()
