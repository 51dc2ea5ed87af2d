"""GLMMs, and the cluster bootstrap of GLMs."""

from harness import boot_mer, heading, per_replicate, r_seconds, report, seconds, shared_data

import lmeboot_ppl as lb

CBPP = "cbind(incidence, size - incidence) ~ period + (1 | herd)"
GLM_LOOP = """
rows <- split(seq_len(nrow(d)), d$id)
for (b in 1:{B}) coef(glm({formula}, {family}, d[unlist(sample(rows, replace = TRUE)), ]))
"""


def boot_glmer(data, B):
    try:
        import lme_python as peer
        import polars
    except ImportError:
        return None
    frame = polars.DataFrame(
        data.astype({"period": str, "herd": str}).assign(y=data.incidence / data["size"]).to_dict("list")
    )
    formula = "y ~ period + (1 | herd)"
    fit = peer.glmer_weighted(formula, frame, "binomial", weights=data["size"].astype(float).tolist())
    return seconds(lambda: peer.boot_glmer(formula, frame, fit, nsim=B, seed=1), 1) / B


def main():
    heading("Other families, a replicate")
    cbpp = lb.load_dataset("cbpp")
    ours = per_replicate(lb.fit(CBPP, cbpp, family="binomial"), "parametric", 2000)
    report("cbpp, parametric", ours, "bootMer", boot_mer(CBPP, cbpp, 60, "glmer", ", binomial"), 100)
    report("cbpp, parametric", ours, "lme-python", boot_glmer(cbpp, 200), 1)
    if (data := shared_data("medication")) is not None:
        data["high"] = (data.pos > data.pos.median()).astype(int)
        for response, family, target in (("pos", "gaussian", 100), ("high", "binomial", 15)):
            formula = f"{response} ~ treat * time"
            ours = per_replicate(
                lb.fit(formula, data, family=family, cluster="id"), lb.Case(balanced=True), 5000
            )
            theirs = r_seconds("set.seed(1)", GLM_LOOP.format(B=500, formula=formula, family=family), data)
            report(f"medication, {family}, balanced cases", ours, "R's glm", theirs and theirs / 500, target)


if __name__ == "__main__":
    main()
