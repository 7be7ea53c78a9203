"""`success` is right on awkward problems in random units: one of each kind and variant."""

import pytest
import verdicts
from awkward import KINDS


@pytest.mark.parametrize("seed", range(4 * len(KINDS)), ids=verdicts.kind_of)
def test_the_verdict_is_right(seed):
    word, detail = verdicts.verdict(seed)
    assert word == "right", detail
