"""Real processes. Each scenario is a script in a process group of its own, with a time limit."""

import contextlib
import os
import signal
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

import lmeboot_ppl as lb

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="the scripts fork, and kill by signal")

PRELUDE = """
import os, pickle, signal, sys
import numpy as np
import lmeboot_ppl as lb

def same(a, b):
    np.testing.assert_array_equal(a._contents.flat_replicates, b._contents.flat_replicates)
"""


def run_script(folder, code):
    (folder / "script.py").write_text(PRELUDE + code)
    paths = os.pathsep.join([str(Path(lb.__file__).parents[1]), os.environ.get("PYTHONPATH", "")])
    with (folder / "log").open("w") as log:
        process = subprocess.Popen(
            [sys.executable, "script.py"],
            cwd=folder,
            env=os.environ | {"PYTHONPATH": paths},
            stdout=log,
            stderr=log,
            start_new_session=True,
        )
        try:
            process.wait(timeout=300)
        finally:
            with contextlib.suppress(ProcessLookupError):
                os.killpg(process.pid, signal.SIGKILL)
    return process.returncode, (folder / "log").read_text()


def test_a_forked_pool_gives_the_same_numbers_and_the_result_outlives_it(tmp_path):
    code, log = run_script(
        tmp_path,
        """
import multiprocessing
from concurrent.futures import ProcessPoolExecutor

fit = lb.fit("Reaction ~ Days + (Days | Subject)", lb.load_dataset("sleepstudy"))
study = dict(schemes="wild", n_sim=20, B=100, seed=1, generate=lb.Departure(errors="heavy"))
boot, covered = lb.bootstrap(fit, "wild", B=1100, seed=1), lb.coverage(fit, **study)
with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as pool:
    remote = lb.bootstrap(fit, "wild", B=1100, seed=1, executor=pool)
    assert lb.coverage(fit, **study, executor=pool).intervals().equals(covered.intervals())
same(boot, remote)
assert pickle.loads(pickle.dumps(remote)).confint("bca").equals(boot.confint("bca"))
""",
    )
    assert code == 0 and "fork" not in log, log


def test_dask_runs_a_program_and_a_lambda_and_survives_a_killed_worker(tmp_path):
    pytest.importorskip("distributed")
    code, log = run_script(
        tmp_path,
        """
import numpyro, numpyro.distributions as dist
from distributed import Client, LocalCluster

def program(g, y):
    mu, sd = numpyro.sample("mu", dist.Normal(0, 500)), numpyro.sample("sd", dist.HalfNormal(100))
    b = numpyro.sample("b", dist.Normal(mu, sd).expand([18]))
    numpyro.sample("y", dist.Normal(b[g], numpyro.sample("sigma", dist.HalfNormal(100))), obs=y)

def die_once(main):
    if os.getpid() != main:
        try:
            open("killed", "x").close()
        except FileExistsError:
            return 0
        os.kill(os.getpid(), signal.SIGKILL)
    return 0

if __name__ == "__main__":
    y, main = lb.load_dataset("sleepstudy").Reaction.to_numpy(), os.getpid()
    fit = lb.fit(program, {"g": np.arange(180) // 10, "y": y})
    options = dict(B=1100, seed=1, statistic=lambda f: f.sigma**2 + die_once(main))
    with LocalCluster(
        n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as cluster, Client(cluster) as client:
        same(lb.bootstrap(fit, "wild", executor=client, **options), lb.bootstrap(fit, "wild", **options))
        assert client.submit(abs, -1).result() == 1
""",
    )
    assert code == 0 and (tmp_path / "killed").exists(), log


def test_a_killed_study_resumes_to_the_same_numbers(fit, tmp_path):
    code, log = run_script(
        tmp_path,
        """
replace, written = os.replace, []

def die_while_writing(old, new):
    written.append(new)
    if len(written) == 3:  # the manifest, one chunk, and then this one
        os.kill(os.getpid(), signal.SIGKILL)
    replace(old, new)

os.replace = die_while_writing
os.sched_setaffinity(0, list(os.sched_getaffinity(0))[:1])
fit = lb.fit("Reaction ~ Days + (Days | Subject)", lb.load_dataset("sleepstudy"))
lb.coverage(fit, "wild", n_sim=40, B=100, checkpoint="study")
""",
    )
    assert code == -signal.SIGKILL, log
    [kept] = (tmp_path / "study").glob("*.npz")
    inode = kept.stat().st_ino
    resumed = lb.coverage(fit, "wild", n_sim=40, B=100, checkpoint=tmp_path / "study")
    whole = lb.coverage(fit, "wild", n_sim=40, B=100, seed=resumed.to_xarray().attrs["seed"])
    assert kept.stat().st_ino == inode and resumed.intervals().equals(whole.intervals())
    assert np.isfinite(whole.intervals().lower).all()
