import json
from dataclasses import asdict

import numpy as np
import pytest

from bids_spatial.design.coding import Coding, Design
from bids_spatial.design.formula import parse_formula
from bids_spatial.errors import BadDataError, UsageError


def test_names_may_have_spaces_dots_and_signs():
    formula = parse_formula("y ~ body mass * sleep.total + C(`scan-site`) + `a|b` + 2back")
    assert formula.terms == (
        ("body mass",), ("sleep.total",), ("scan-site",), ("a|b",), ("2back",),
        ("body mass", "sleep.total"),
    )  # fmt: skip
    assert formula.categorical == {"scan-site"}


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("arm + open('{}', 'w')", r"calls open\(\)"),
        ("C(open('{}', 'w'))", r"calls C\(\)"),
        ("{{1 + 1}}", "cannot be read"),
        ("arm + (1 | subject)", "random effect"),
        ("arm *", "cannot be read"),
        ("", "cannot be read"),
        ("2:arm", "multiplies by a number"),
        ("*".join("abcdefghijklmnopqrstuvwxyz"), "too large"),
        ("(a + b)**99", "too large"),
        ("age + age^2", "power of a name"),
        ("arm * (age)**2", "power of a name"),
    ],
)
def test_anything_but_names_and_operators_is_refused(tmp_path, text, message):
    with pytest.raises(UsageError, match=message):
        parse_formula(text.format(tmp_path / "made"))
    assert not list(tmp_path.iterdir())


@pytest.mark.parametrize("basis", ["cr", "bs"])
def test_new_subjects_get_the_coding_of_the_first_even_after_storage(basis):
    table = {"age": np.linspace(20, 80, 12), "visit": np.array(["m12", "m6"] * 6, object)}
    design = Design.learn(parse_formula(f"{basis}(age, df=3) * visit"), table)
    assert design.columns[3:5] == ["visit[m12]", "age[1]:visit[m12]"]
    stored = json.loads(json.dumps(asdict(design)["codings"]))
    again = Design(design.terms, {name: Coding(**own) for name, own in stored.items()})
    one = {name: values[4:5] for name, values in table.items()}
    np.testing.assert_allclose(again.matrix(one, (1,)), design.matrix(table, (12,))[4:5])
    assert np.isfinite(again.matrix(one | {"age": np.array([95.0])}, (1,))).all()
    with pytest.raises(BadDataError, match="never saw: m24"):
        design.matrix(one | {"visit": np.array(["m24"], object)}, (1,))
