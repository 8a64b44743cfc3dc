"""Output as people read it."""

import math
import re
import shlex

import jax.numpy as jnp
import numpy as np
import pytest

import jaxdiff as jd
from jaxdiff._catalogue import names as catalogue
from jaxdiff._model import parameters
from jaxdiff._model.formulas.parser import parse
from jaxdiff._report.equation import equation
from jaxdiff._report.summary import beside_error, p_value
from tests.support import Cubic, run


@pytest.mark.parametrize(
    ("value", "error", "text"),
    [
        (0.218941, 0.0812, "0.219"),
        (12345.6, 234.0, "12350"),
        (0.5, 0.0996, "0.50"),
        (-1e-9, 0.01, "0.000"),
        (1.23456e-12, 2.1e-14, "1.235e-12"),
        (0.123456, math.nan, "0.1235"),
    ],
)
def test_digits_follow_the_standard_error(value, error, text):
    assert beside_error(value, error) == text


def test_p_values_as_people_print_them():
    assert list(map(p_value, [1.9016e-26, 0.00359, 0.4567])) == ["< 0.001", "0.004", "0.46"]


class Awkward(jd.Diffusion):
    a: float = jd.parameter()
    b: float = jd.parameter()

    def drift(self, x, t):
        return -(self.a - x) / (self.b * x) - (x - -self.a) - (-x) ** 2 * -self.b + 2 / x**-2

    def diffusion(self, x, t):
        return (self.a**self.b) ** x - jnp.exp(-t) * (1 - x)


@pytest.mark.parametrize("kind", [*catalogue.built_in().values(), Cubic, Awkward])
def test_the_printed_equation_computes_what_the_model_does(kind):
    blank = parameters.placeholder(kind)
    values = {name: np.array(0.3 + 0.11 * i) for i, name in enumerate(parameters.values(blank))}
    model = parameters.replace(blank, values)
    texts = re.match(r"dX = (.*) dt \+ (.*?) dW", equation(model)).groups()
    for text, method in zip(texts, (model.drift, model.diffusion), strict=True):
        got = parse(text.replace("X", "x"), "drift")(
            values | {"x": np.array(0.7), "t": np.array(0.2)}, np
        )
        assert got == pytest.approx(float(method(0.7, 0.2)), rel=1e-5)


def test_a_model_with_no_short_formula_gets_the_general_equation():
    class Kinked(jd.Vasicek):
        def diffusion(self, x, t):
            return jnp.where(x > self.theta, self.sigma, 2 * self.sigma)

    assert equation(Kinked(0.5, 0.05, 0.01)) == "dX = drift(X, t) dt + diffusion(X, t) dW"


def test_the_list_of_models(capsys):
    out = run(capsys, "models")[1]
    assert all(f"\n  {name} " in out for name in [*catalogue.built_in(), "heston", "afns"])
    assert "d price = mu*price dt + sqrt(variance)*price dW1" in out


def test_a_caution_is_said_once_and_after_the_result(capsys):
    _, out, err = run(capsys, "fit", "--example", "--model", "cir")
    assert (err, out.count("Feller condition fails")) == ("", 1)
    assert out.index("Feller") > out.index("std. error")
    assert "Feller" in run(capsys, "fit", "--example", "--model", "cir", "--json")[2]


def test_advice_repeats_the_data_options_as_a_shell_needs_them(capsys, tmp_path):
    file = tmp_path / "my $rates.csv"
    (100 * jd.example()).to_csv(file)
    out = run(capsys, "compare", file, "--percent", "--end", 2007, "--models", "vasicek")[1]
    words = shlex.split(re.search(r"(?m)^ +jaxdiff (.*)", out)[1])
    assert words == [
        "compare",
        str(file),
        "--percent",
        "--end",
        "2007",
        "--models",
        "vasicek,vasicek+averaged",
    ]
