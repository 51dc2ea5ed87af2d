"""Do workers differ in which machine suits them? A test of a variance, then the machines' means."""

import lmeboot_ppl as lb

data = lb.load_dataset("Machines")
full = lb.fit("score ~ Machine + (1 | Worker/Machine)", data, method="ML")
reduced = lb.fit("score ~ Machine + (1 | Worker)", data, method="ML")

test = lb.bootstrap_lrt(full, reduced, B=1000, seed=1)
print(test, end="\n\n")
test.plot().savefig("machines_null.png", dpi=110)

boot = lb.bootstrap(full, B=1000, seed=2)
print(boot.marginal_means("Machine", pairwise=True).round(2).to_string(index=False))
lb.plot_predictions(boot.marginal_means("Machine")).savefig("machines_means.png", dpi=110)
print("Saved machines_null.png and machines_means.png")
