from importlib.resources import files

import pandas as pd
import pytest
from support import run_r

from lmeboot_ppl.datasets import load_dataset

SHAPES = {
    "sleepstudy": (180, 3),
    "cbpp": (56, 4),
    "Penicillin": (144, 3),
    "Pastes": (60, 4),
    "Dyestuff2": (30, 2),
    "grouseticks": (403, 7),
    "Machines": (54, 3),
    "Dialyzer": (140, 5),
}


@pytest.mark.parametrize("name", SHAPES)
def test_each_loads_in_any_case_and_is_credited(name):
    frame = load_dataset(name.upper())
    assert frame.shape == SHAPES[name]
    assert not frame.isna().any().any()
    assert "R package" in frame.attrs["source"]
    assert f"`{name}`" in files("lmeboot_ppl.datasets").joinpath("CREDITS.md").read_text()
    for column in frame.select_dtypes(exclude="number"):
        assert isinstance(frame[column].dtype, pd.CategoricalDtype)


def test_levels_are_strings_in_natural_order():
    assert list(load_dataset("cbpp")["herd"].cat.categories) == [str(i) for i in range(1, 16)]
    assert list(load_dataset("Dialyzer")["QB"].cat.categories) == ["200", "300"]
    assert list(load_dataset("Machines")["Worker"].cat.categories) == list("123456")


def test_numbers_are_those_of_the_r_packages():
    code = "data(Machines, Dialyzer, package = 'nlme');" + "".join(
        f"cat(sapply(Filter(is.numeric, as.list({name})), function(x) sum(x * seq_along(x))), '');"
        for name in SHAPES
    )
    numbers = [load_dataset(name).select_dtypes("number") for name in SHAPES]
    sums = [total for frame in numbers for total in frame.mul(frame.index + 1, axis=0).sum()]
    assert sums == pytest.approx(run_r(code), rel=1e-10)


def test_an_unknown_name_lists_the_valid_ones():
    with pytest.raises(ValueError, match=r"'sleep'.*sleepstudy, cbpp"):
        load_dataset("sleep")
