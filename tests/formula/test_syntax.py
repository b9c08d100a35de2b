import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from gmrfkit import ModelError
from gmrfkit.formula.scope import Scope
from gmrfkit.formula.syntax import parse, text
from gmrfkit.inputs.tables import Table


def value(source, **names):
    return Scope(Table({}), [names]).evaluate(parse(source))


@pytest.mark.parametrize(
    ("source", "expected"),
    [
        ("-2^2", -4),
        ("2^3^2", 512),
        ("2**-1", 0.5),
        ("1:3 - 1", [0, 1, 2]),
        ("-1:2", [-1, 0, 1, 2]),
        ("2 * 1:n", [2, 4, 6]),
        ("n:1", [3, 2, 1]),
        ("c(1, c(2, 3), NA)", [1, 2, 3, np.nan]),
        ("rep(0, n)", [0, 0, 0]),
        ("rep(1:2, each=2, times=2)", [1, 1, 2, 2, 1, 1, 2, 2]),
        ("rep(1:2, c(1, 2))", [1, 2, 2]),
        ("seq(0, 1, by=.25)", [0, 0.25, 0.5, 0.75, 1]),
        ("seq(from=1, to=2, length.out=3)", [1, 1.5, 2]),
        ("matrix(1:6, nrow=2)", [[1, 3, 5], [2, 4, 6]]),
        ("matrix(1:4, 2, byrow=T)", [[1, 2], [3, 4]]),
        ("matrix(1, 1, n)", [[1, 1, 1]]),
        ("c(log(50), 5e-1, 10L)", [np.log(50), 0.5, 10]),
        ("7 %% 4 + 7 %/% 2", 6),
        ("1:3 %in% c(1, 3)", [1, 0, 1]),
        ("!(1:3 > 1 & 1:3 < 3)", [1, 0, 1]),
        ("ifelse(c(1, NA, 3) > 2, 1, 0)", [0, np.nan, 1]),
        ("np.sqrt(4) + a.b + d$k + d['k']", 2 + 5 + 14),
        ("[1, 2] # a comment", [1, 2]),
        ("(1,\n 2)", [1, 2]),
        ("inla.group(c(0, 1, 2, 9, 10), n=2)", [1, 1, 1, 9.5, 9.5]),
        ("INLA::inla.group(1:4, n=2, method='quantile', idx.only=TRUE)", [1, 1, 2, 2]),
    ],
)
def test_expressions_mean_what_they_do_in_r(source, expected):
    np.testing.assert_allclose(np.asarray(value(source, n=3, **{"a.b": 5, "d": {"k": 7}}), dtype=float), expected)


def test_lists_and_dicts_are_the_same():
    in_r = value('list(prec=list(prior="pc.prec", fixed=F), `a b`=NULL)', F="a matrix")
    assert (
        in_r
        == value("{'prec': dict(prior='pc.prec', fixed=False), 'a b': None}")
        == value("{'prec': {'prior': 'pc.prec', 'fixed': F}, 'a b': NULL}", F=3)
    )


def test_brackets_and_commas_in_text_are_only_text():
    assert value(r'list(a="x), f(~ + #", b="C:\data\"")') == {"a": "x), f(~ + #", "b": 'C:\\data"'}


def test_a_pasted_assignment_is_passed_over():
    assert (
        text(parse("formula <- y~x+\n  f(i,n=2)-1"))
        == text(parse("formula = y ~ x + f(i, n=2) - 1"))
        == "y ~ x + f(i, n=2) - 1"
    )


@pytest.mark.parametrize(
    ("source", "message"),
    [
        ("y ~ f(i", "a comma or . was expected"),
        ("y ~ x +", "was expected"),
        ("y ~ x z", "an operator or the end"),
        ('y ~ f(i, model="rw1)', "never closed"),
        ("y ~ f(i, model=“rw1”)", "straight quotes"),
        ("y ~ f(i, n=1, n=2)", "n is given twice"),
        ("y ~ 1.2.3", "not a number"),
        ("y ~ " + "(" * 500 + "x" + ")" * 500, "nests more than"),
        ("y ~ " + "x + " * 30000 + "x", "the limit is 100,000"),
    ],
    ids=lambda source: source[:20],
)
def test_bad_syntax_is_explained(source, message):
    with pytest.raises(ModelError, match=message):
        parse(source)


@given(
    st.lists(st.sampled_from([*"y~x+-*:^(),=[]{}$\"'`1. \n#!%", "f(", "c(", "list(", "T", "1e", "%in%"]), max_size=14)
)
def test_any_text_is_evaluated_or_refused(pieces):
    try:
        tree = parse("".join(pieces))
        assert isinstance(text(tree), str)
        value("".join(pieces), x=np.arange(3.0))
    except ModelError as error:
        assert str(error)
