import pytest

import lmeboot_ppl as lb


@pytest.fixture(scope="package")
def fit():
    return lb.fit("Reaction ~ Days + (Days | Subject)", lb.load_dataset("sleepstudy"))
