"""Disease in herds of cattle: a binomial GLMM, with intervals for its odds ratios."""

import numpy as np

import lmeboot_ppl as lb

fit = lb.fit(
    "cbind(incidence, size - incidence) ~ period + (1 | herd)", lb.load_dataset("cbpp"), family="binomial"
)
print(fit, end="\n\n")

boot = lb.bootstrap(fit, "parametric", B=2000, seed=1).derive(odds=lambda p: np.exp(p.beta))
print(boot, end="\n\n")
print(boot.confint(var_names=["odds", "sd_herd"]).round(3).to_string(index=False))
boot.plot(["odds", "sd_herd"]).savefig("glmm.png", dpi=110)
print("Saved glmm.png")
