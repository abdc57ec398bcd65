"""The signatures in testing.md, and the one in python.md that is in no table, held to the code."""

import inspect
import re

import pytest

from tests.support.docs import ROOT
from twisted_sipua import Phone
from twisted_sipua.testing import SipCall, SipPhone


def parameters(function):
    return [(p.name, p.kind, p.default) for p in inspect.signature(function).parameters.values()]


@pytest.mark.parametrize("kind", [SipPhone, SipCall])
def test_every_method_takes_its_arguments_as_they_are_shown(kind):
    section = (ROOT / "docs" / "testing.md").read_text().split(f"## {kind.__name__}\n")[1].split("\n## ")[0]
    shown = {
        name: parameters(eval(f"lambda self, {arguments}: None"))
        for name, arguments in re.findall(r"`(?:await )?(\w+)\((.*?)\)`", section)
    }
    timeout = ("timeout", inspect.Parameter.KEYWORD_ONLY, None)
    assert shown == {
        name: [each for each in parameters(method) if each != timeout]
        for name, method in vars(kind).items()
        if inspect.isfunction(method) and not name.startswith("_")
    }


def test_a_phone_is_made_as_it_is_shown():
    arguments = re.search(r"`Phone\((.*?)\)`", (ROOT / "docs" / "python.md").read_text())[1]
    assert parameters(eval(f"lambda {arguments}: None")) == parameters(Phone)
