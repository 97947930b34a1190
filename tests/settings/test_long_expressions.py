"""A long expression is cut into pieces that add up to it, or meets a limit."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from openmm_committor.inputs.building.surface import surface_energy, surface_system
from openmm_committor.settings.expression import check_expression, summands

CENTRES = np.random.default_rng(0).uniform(0, 1, (400, 2)).round(2)
GAUSSIANS = [f"7e-2*exp(-9*((x-{a})^2+(y+{b})^2))" for a, b in CENTRES]


def test_400_gaussians_are_compiled_in_short_pieces():
    expression = check_expression(" + ".join(GAUSSIANS))
    assert max(map(len, summands(expression))) <= 400
    expected = 0.07 * np.exp(-9 * np.square([0.3, 0.2] - CENTRES).sum(axis=1)).sum()
    assert surface_energy(surface_system(expression)[0], [0.3, -0.2]) == pytest.approx(expected)


FORMS = [
    "{}",
    "-({})",
    "2*x^-2*({})/3 - y",
    "1 - v*w; v = w - ({}); w = 1.5e+0 - x",
    "({})^2",
    "2/({})",
    "x^-({})",
]


@settings(max_examples=14)
@given(
    st.sampled_from(FORMS), st.lists(st.sampled_from(["+", " - ", "+-"]), min_size=45, max_size=45)
)
def test_the_pieces_add_up_to_the_expression(form, signs):
    expression = form.format("4" + "".join(map("".join, zip(signs, GAUSSIANS, strict=False))))
    names = {"x": 0.3, "y": -0.2, "exp": np.exp}
    energy, *definitions = expression.replace("^", "**").split(";")
    for definition in reversed(definitions):
        exec(definition.strip(), names)
    found = surface_energy(surface_system(expression)[0], [0.3, -0.2])
    assert found == pytest.approx(eval(energy, names))


@pytest.mark.parametrize(
    "expression",
    [
        f"-log({'+'.join(GAUSSIANS)})",
        "a40;" + "".join(f"a{n} = sin(a{n - 1})*a{n - 1};" for n in range(40, 0, -1)) + "a0 = x",
    ],
    ids=["one term", "definitions"],
)
def test_what_cannot_be_cut_meets_a_limit(expression):
    with pytest.raises(ValueError, match="the limit of"):
        check_expression(expression)
