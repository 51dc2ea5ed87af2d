"""Add outliers to sleepstudy, and set ML's intervals beside those of the three robust estimators."""

import lmeboot_ppl as lb

formula = "Reaction ~ Days + (Days | Subject)"
clean = lb.load_dataset("sleepstudy")
data = clean.copy()
lapses = data.Subject.isin(["333", "351"]) & data.Days.isin([7, 9])
data.loc[lapses, "Reaction"] += 400

fits = {method: lb.fit(formula, data, method=method) for method in ("ML", "S", "cTau", "DAStau")}
fits["ML, no outliers"] = lb.fit(formula, clean, method="ML")
results = {name: lb.bootstrap(fit, "parametric", B=2000, seed=1) for name, fit in fits.items()}

shown = ["beta", "sd_Subject", "sigma"]
print(lb.compare_intervals(results, var_names=shown).round(1).to_string(index=False))
print("\nThe rows that DAStau trusts least:")
print(fits["DAStau"].robustness_weights["observation"].nsmallest(7).round(2).to_string())

lb.plot_intervals(results, var_names=shown).savefig("robust_intervals.png", dpi=110)
fits["DAStau"].plot_weights().savefig("robust_weights.png", dpi=110)
print("Saved robust_intervals.png and robust_weights.png")
