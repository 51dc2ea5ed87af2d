"""Bootstrap a hand-written NumPyro program, and set its intervals beside its posterior's."""

import numpyro
import numpyro.distributions as dist
import pandas as pd

import lmeboot_ppl as lb


def varying_slopes(subject, days, reaction=None):
    mu = numpyro.sample("mu", dist.Normal(0, 300).expand([2]).to_event(1))
    sd = numpyro.sample("sd", dist.HalfNormal(50).expand([2]).to_event(1))
    L = numpyro.sample("L", dist.LKJCholesky(2, concentration=2.0))
    sigma = numpyro.sample("sigma", dist.HalfNormal(50))
    numpyro.deterministic("rho", L[1, 0])
    with numpyro.plate("subjects", int(subject.max()) + 1):
        z = numpyro.sample("z", dist.Normal().expand([2]).to_event(1))
    b = mu + z @ (sd[:, None] * L).T
    numpyro.sample("reaction", dist.Normal(b[subject, 0] + b[subject, 1] * days, sigma), obs=reaction)


data = lb.load_dataset("sleepstudy")
subject, names = pd.factorize(data.Subject)
fit = lb.fit(
    varying_slopes,
    {"subject": subject, "days": data.Days.to_numpy(), "reaction": data.Reaction.to_numpy()},
    coords={"effect": ["intercept", "slope"], "subjects": names},
    dims={"mu": ["effect"], "sd": ["effect"]},
)
print(fit)

results = {
    "bootstrap": lb.bootstrap(fit, "parametric", B=2000, seed=1),
    "posterior": fit.sample_posterior(num_warmup=500, num_chains=2, seed=1),
}
shown = ["mu", "sd", "rho", "sigma"]
print(lb.compare_intervals(results, var_names=shown).round(2).to_string(index=False))
lb.plot_intervals(results, var_names=shown).savefig("own_program.png", dpi=110)
