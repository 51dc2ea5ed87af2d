"""Ticks on grouse chicks: a plain Poisson regression, with intervals that respect the locations."""

import lmeboot_ppl as lb

data = lb.load_dataset("grouseticks")
formula = "TICKS ~ YEAR + scale(HEIGHT)"
fit = lb.fit(formula, data, family="poisson", cluster="LOCATION")
boot = lb.bootstrap(fit, lb.Case(balanced=True), B=5000, seed=1)

errors = boot.summary()[["estimate", "se"]].rename(columns={"se": "cluster se"})
print(errors.assign(**{"Poisson se": fit.se.to_numpy()}).round(3), end="\n\n")
print(boot.confint("bca").round(3).to_string(index=False))

rows = lb.bootstrap(lb.fit(formula, data, family="poisson"), B=5000, seed=1)
lb.plot_intervals({"locations": boot, "chicks": rows}, type="bca").savefig("cluster_bootstrap.png", dpi=110)
print("Saved cluster_bootstrap.png")
