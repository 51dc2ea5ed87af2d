"""Make the tables of docs/choosing-a-scheme.md. Arguments name the parts to run; the default is all."""

import sys
from pathlib import Path

import pandas as pd

import lmeboot_ppl as lb

sys.path.append(str(Path(__file__).resolve().parents[2] / "examples"))
import coverage_cluster_bootstrap
import coverage_robust


def show(table, index, columns):
    """Coverage in per cent, as Markdown."""
    wide = table.pivot_table("coverage", index, columns, sort=False).map(lambda share: f"{100 * share:.1f}")
    wide = wide.replace("nan", "").reset_index()
    for row in [wide.columns, ["---"] * wide.shape[1], *wide.to_numpy()]:
        print("|", " | ".join(map(str, row)), "|")
    print(f"Failed intervals: {table.failed.sum()}. Most failed refits: {table.failed_refits.max():.2%}\n")


def sleepstudy():
    data = lb.load_dataset("sleepstudy")
    fit = lb.fit("Reaction ~ Days + (Days | Subject)", data)
    conditions = {
        "model true": (fit, None),
        "skewed": (fit, lb.Departure(effects="skewed", errors="skewed")),
        "unequal": (fit, lb.Departure(sd_ratio=8)),
        "slope omitted": (lb.fit("Reaction ~ Days + (1 | Subject)", data), fit),
    }
    options = {"n_sim": 400, "B": 500, "seed": 1, "types": ["perc", "studentized"], "progress": False}
    table = pd.concat(
        lb.coverage(model, ["parametric", "residual", "case", "wild"], generate=generate, **options)
        .summary()
        .assign(condition=name)
        for name, (model, generate) in conditions.items()
    )
    show(table[table.term == "beta[Days]"], ["scheme", "type"], "condition")
    spreads = table[table.term.isin(["sd_Subject[Days]", "sigma"]) & (table.condition != "slope omitted")]
    show(spreads, ["term", "scheme"], "condition")


def cluster():
    study = coverage_cluster_bootstrap.study
    show(pd.concat(study(n, "medium", True, 300, 1000) for n in (16, 32, 64)), "interval", "subjects")


def robust():
    table = pd.concat(
        coverage_robust.study(4, part, 0.05, ["ML", "cTau"], 100, 500).summary().assign(contaminated=part)
        for part in ("nothing", "errors", "effects")
    )
    table = table[(table.scheme != "wald") & ~table.term.str.contains(r"corr|sd_subject\[Intercept")]
    show(table, ["contaminated", "method", "scheme"], "term")


if __name__ == "__main__":
    for part in sys.argv[1:] or ["sleepstudy", "cluster", "robust"]:
        {"sleepstudy": sleepstudy, "cluster": cluster, "robust": robust}[part]()
