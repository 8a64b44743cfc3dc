import contextlib
import math

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxdiff as jd
from jaxdiff._model import parameters
from jaxdiff._model.formulas.parser import parse


@pytest.mark.parametrize(
    ("text", "value"),
    [("-x^2", -9), ("2^x^2", 512), ("x**-1", 1 / 3), ("(-x)^3", -27), ("1-x-2", -4),
     ("12/x/2", 2), ("2*-x + 1e1", 4), (" sin( pi/2 ) * .5", 0.5), ("x^(1/2)", 3**0.5)],
)  # fmt: skip
def test_arithmetic(text, value):
    assert jd.from_formulas(text, "s")(1.0).drift(3.0, 0.0) == pytest.approx(value)


@pytest.mark.parametrize(
    ("text", "position"),
    [("__import__('os')", 1), ("x.real", 2), ("a(x)", 1), ("x[0]", 2), ("2x", 2), ("(x", 3),
     ("", 1), ("x if a else b", 3), ("lambda*x", 1), ("a*e^x", 3), ("exp(x, 2)", 6), ("1e999", 1),
     ("(" * 40 + "x" + ")" * 40, 31), ("-" * 900 + "x", 31), ("x+" * 600 + "x", 1000)],
)  # fmt: skip
def test_anything_else_is_refused_with_its_position(text, position):
    with pytest.raises(jd.ModelError, match=f"position {position}:"):
        jd.from_formulas(text, "s")


@settings(max_examples=200)
@given(st.text() | st.lists(st.sampled_from([*"xt()+-*/^.2e ", "**", "exp(", "a"])).map("".join))
def test_fuzzed_text_is_a_number_or_a_model_error(text):
    with contextlib.suppress(jd.ModelError):
        node = parse(text, "drift")
        assert node(dict.fromkeys(node.names(), jd.CIR(1, 1, 1).kappa)).shape == ()


@pytest.mark.parametrize(
    ("diffusion", "domain"),
    [("s", (-math.inf, math.inf)), ("s*x^g", (0, math.inf)), ("s*x", (0, math.inf)),
     ("s*sqrt(x*(1-x))", (0, 1)), ("s*sqrt(1+x^2)", (-math.inf, math.inf))],
)  # fmt: skip
def test_the_default_domain_and_bounds(diffusion, domain):
    model = jd.from_formulas("k*(m-x)", diffusion)
    declared = parameters.declarations(parameters.placeholder(model))
    assert model.domain == domain
    assert [name for name, d in declared.items() if d.bounds.lower == 0] == ["s"]
    assert jd.from_formulas("k * (m - x)", diffusion) is model


def test_an_unknown_positive_name():
    with pytest.raises(jd.ModelError, match="no parameter 'q'"):
        jd.from_formulas("k*x", "s", positive=["q"])
