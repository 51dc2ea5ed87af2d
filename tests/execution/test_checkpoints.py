import errno
import json
import os

import numpy as np
import numpyro.distributions as dist
import pytest
from numpyro import deterministic, sample
from program_support import POSITIVE, WIDE, sleepstudy

import lmeboot_ppl as lb
from lmeboot_ppl.run import Run


def twice_sigma(fit):
    return 2 * fit.sigma


OPTIONS = {"scheme": "wild", "B": 1100, "seed": 1, "statistic": twice_sigma}


def replicates(fit, **options):
    return lb.bootstrap(fit, **OPTIONS | options)._contents.flat_replicates


def contents(folder):
    return {path.name: path.read_bytes() for path in folder.iterdir()}


@pytest.fixture(scope="module")
def expected(fit):
    return replicates(fit)


@pytest.fixture
def refitted(monkeypatch):
    """The chunks that get refitted."""
    seen, refit = [], Run.refit
    monkeypatch.setattr(Run, "refit", lambda run, chunk: seen.append(chunk) or refit(run, chunk))
    return seen


def test_resuming_redoes_only_damaged_chunks(fit, expected, tmp_path, refitted):
    np.testing.assert_array_equal(replicates(fit, checkpoint=tmp_path), expected)
    first, second = sorted(tmp_path.glob("refits*"))
    for damage, redone in [
        (lambda: None, 0),
        (lambda: second.write_bytes(second.read_bytes()[:-100]), 1),
        (
            lambda: second.write_bytes(second.read_bytes()[:5000] + b"flipped!" + second.read_bytes()[5008:]),
            1,
        ),
        (lambda: second.write_bytes(first.read_bytes()), 1),
    ]:
        refitted.clear()
        damage()
        np.testing.assert_array_equal(replicates(fit, checkpoint=str(tmp_path), seed=None), expected)
        assert len(refitted) == redone


def test_another_job_is_refused_by_name(fit, tmp_path):
    replicates(fit, checkpoint=tmp_path, B=20)
    before, data = contents(tmp_path), lb.load_dataset("sleepstudy")
    for other, change, name in [
        (fit, {"seed": 2}, r"seed \(1 there, 2 here\)"),
        (fit, {"B": 21}, "B "),
        (fit, {"scheme": lb.Wild("hc3")}, "scheme"),
        (fit, {"refit_method": "ML"}, "refit_method"),
        (fit, {"statistic": None}, "statistic"),
        (fit, {"statistic": lambda f: f.sigma + fit.sigma}, "statistic"),  # the same value on the fit
        (fit.refit(data.Reaction + 1e-6), {"statistic": twice_sigma}, "data"),
        (lb.fit("Reaction ~ Days + (1 | Subject)", data), {}, "model"),
        (lb.fit("Reaction ~ Days + (Days | Subject)", data, method="ML"), {}, "method"),
    ]:
        with pytest.raises(ValueError, match=f"differs in: {name}"):
            replicates(other, checkpoint=tmp_path, **{"B": 20} | change)
    with pytest.raises(ValueError, match=r"differs in: call \('bootstrap' there, 'coverage' here\)\."):
        lb.coverage(fit, [], n_sim=2, checkpoint=tmp_path)
    assert contents(tmp_path) == before


@pytest.mark.parametrize(
    "name, text, message",
    [
        ("thesis.txt", "mine", "not a checkpoint"),
        ("checkpoint.json", '{"epoch": 3}', "not a checkpoint"),
        (
            "checkpoint.json",
            json.dumps({"format": "lmeboot-ppl checkpoint", "format_version": 9, "job": {}}),
            "format 9",
        ),
    ],
)
def test_what_is_not_ours_is_left_alone(fit, tmp_path, name, text, message):
    (tmp_path / name).write_text(text)
    with pytest.raises(ValueError, match=message):
        replicates(fit, checkpoint=tmp_path)
    with pytest.raises(ValueError, match="is a file"):
        replicates(fit, checkpoint=tmp_path / name)
    assert contents(tmp_path) == {name: text.encode()}


def test_ctrl_c_keeps_finished_chunks(fit, tmp_path, refitted):
    calls, stop = [], [600]

    def statistic(replicate):
        calls.append(None)
        if len(calls) in stop:
            raise KeyboardInterrupt
        if replicate.sigma > 33:
            raise ValueError("too wide")
        return replicate.sigma

    options = OPTIONS | {"statistic": statistic}
    with pytest.raises(KeyboardInterrupt):
        lb.bootstrap(fit, checkpoint=tmp_path, **options)
    for log in (calls, stop, refitted):
        log.clear()
    resumed = lb.bootstrap(fit, checkpoint=tmp_path, **options)
    assert not refitted and 500 < len(calls) < 500 + 256
    whole = lb.bootstrap(fit, **options)
    np.testing.assert_array_equal(resumed._contents.flat_replicates, whole._contents.flat_replicates)
    assert len(whole.failures) and resumed.failures.equals(whole.failures)


def test_a_full_disk_damages_nothing(fit, expected, tmp_path, monkeypatch):
    replicates(fit, checkpoint=tmp_path)
    max(tmp_path.glob("statistics*")).unlink()
    before = contents(tmp_path)

    def no_space(descriptor):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    with monkeypatch.context() as patch, pytest.raises(OSError, match=r"No space left.*intact") as caught:
        patch.setattr(os, "fsync", no_space)
        replicates(fit, checkpoint=tmp_path)
    assert caught.value.errno == errno.ENOSPC and contents(tmp_path) == before
    np.testing.assert_array_equal(replicates(fit, checkpoint=tmp_path), expected)


def test_bad_arguments(fit):
    with pytest.raises(TypeError, match="path of a folder"):
        replicates(fit, checkpoint=True)
    with pytest.raises(TypeError, match=r"concurrent\.futures executor"):
        replicates(fit, executor=4)


def test_another_study_is_refused_by_name(fit, tmp_path):
    study = {"schemes": [], "n_sim": 2, "seed": 1, "checkpoint": tmp_path}
    lb.coverage(fit, **study)
    for change in ({"generate": lb.Departure(errors="heavy")}, {"level": 0.9}, {"methods": "ML"}):
        with pytest.raises(ValueError, match=f"differs in: {next(iter(change))}"):
            lb.coverage(fit, **study | change)


def test_a_study_of_an_edited_program_is_refused(tmp_path):
    def study(factor):
        def with_statistic(g, x, y):
            b = sample("b", WIDE)
            deterministic("scaled", factor * b)
            sample("y", dist.Normal(b * x, sample("sigma", POSITIVE)), obs=y)

        return lb.coverage(lb.fit(with_statistic, sleepstudy()), [], n_sim=2, seed=1, checkpoint=tmp_path)

    assert study(1).intervals().equals(study(1).intervals())
    with pytest.raises(ValueError, match="differs in: estimates"):
        study(10)
