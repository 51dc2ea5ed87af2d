"""Helpers that several test files share."""

import json
import shutil
import subprocess
from pathlib import Path

import pandas as pd
import pytest

SHARED = Path(__file__).resolve().parents[2] / "shared"


def shared_file(relative):
    path = SHARED / relative
    if not path.exists():
        pytest.skip(f"{relative} may not be shipped, and the folder ../shared is absent")
    return path


def shared_data(name):
    return pd.read_csv(shared_file(f"data/{name}.csv"))


def shared_reference(name):
    return json.loads(shared_file(f"reference/{name}.json").read_text())


def run_r(code):
    """Run R code with lme4 loaded, and return the numbers that it prints."""
    if shutil.which("Rscript") is None:
        pytest.skip("R is not installed")
    prelude = "if (!suppressMessages(require(lme4))) quit(status = 77); options(digits = 15);"
    done = subprocess.run(["Rscript", "-e", prelude + code], capture_output=True, text=True, check=False)
    if done.returncode == 77:
        pytest.skip("R's lme4 is not installed")
    assert done.returncode == 0, done.stderr
    return [float(word) for word in done.stdout.split()]
