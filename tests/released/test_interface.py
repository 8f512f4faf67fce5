"""Release 0.1's names, arguments and flags are all still there, and so are its numbers."""

import json
import pkgutil

import numpy as np
import pytest

from tests.released import record

INTERFACE = json.loads((record.FROZEN / "interface.json").read_text())
FLAGS = json.loads((record.FROZEN / "flags.json").read_text())


@pytest.mark.parametrize("path", INTERFACE)
def test_a_name_is_where_it_was_and_takes_what_it_took(path):
    owner, _, member = path.partition(":")
    value, before = pkgutil.resolve_name(owner), INTERFACE[path]
    assert not member or record.has_member(value, member)
    if before is None:
        return
    now = record.arguments(getattr(value, member) if member else value)
    assert [x for x, (_, default) in now.items() if default == "required" and x not in before] == []
    for name, (place, default) in before.items():
        assert name in now
        assert place in (None, now[name][0]), name
        # PricedWMMSE promises the most rate, so its defaults may get better.
        if default != "required":
            assert now[name][1] != "required", name
            assert now[name][1] == default or owner == "cran_torch.PricedWMMSE", name


@pytest.mark.parametrize("program", FLAGS)
def test_no_flag_has_gone(program):
    assert set(FLAGS[program]) - set(record.flags(program)) == set()


@pytest.mark.parametrize("name", record.SCHEMES)
def test_the_papers_schemes_give_the_same_numbers(name):
    with np.load(record.FROZEN / "numbers.npz") as stored:
        for key, now in record.numbers(name).items():
            before = stored[key]
            assert (now.shape, now.dtype) == (before.shape, before.dtype), key
            slack = 1e-4 * float(abs(before).max())
            np.testing.assert_allclose(now + 0, before + 0, rtol=0, atol=slack, err_msg=key)
