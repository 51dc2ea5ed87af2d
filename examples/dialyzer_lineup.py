"""Does the spread of the residuals grow with pressure? Find the data among 19 plots for which it does not."""

import lmeboot_ppl as lb

fit = lb.fit(
    "rate ~ (pressure + I(pressure^2) + I(pressure^3) + I(pressure^4)) * QB"
    " + (pressure + I(pressure^2) | Subject)",
    lb.load_dataset("Dialyzer"),
)
lineup = lb.lineup(fit, x="pressure", seed=1)
lineup.plot().savefig("dialyzer_lineup.png", dpi=90)
print("Saved dialyzer_lineup.png. Choose the panel that differs before you read on.\n")

# It does grow, and the wild bootstrap does not assume that it is constant.
boot = lb.bootstrap(fit, lb.Wild("hc2", "webb"), B=2000, seed=1)
print(boot.confint(var_names="beta").round(1).to_string(index=False))
print(f"\nThe observed residuals are in panel {lineup.reveal()}.")
