import numpy as np
import pandas as pd
import pytest

import dense
import gmrfkit as gk
from gmrfkit.laplace import engine

DATA = pd.DataFrame(
    {
        "y": [1.0, 0, 3, 2, 5, 1],
        "x": [0.1, 0.5, 0.2, 0.9, 0.4, 0.3],
        "region": [1, 2, 3, 4, 2, 1],
        "name": list("abcabc"),
    }
)
DATA["gap"], DATA["zero"], DATA["one"] = DATA.x.mask(DATA.index == 4), 0, 1
CONTEXT = {
    "path": dense.lattice(3, 1),
    "square": dense.lattice(2, 2),
    "skew": np.triu(np.ones((4, 4))),
    "short": [1, 2, 3],
}
POISSON = {"family": "poisson"}


@pytest.mark.parametrize(
    ("formula", "options", "message"),
    [
        ("y ~ f(region, model='rw11')", {}, r"f\(region\): unknown model 'rw11'. Did you mean 'rw1'"),
        (
            "y ~ f(region, model='rw1', scale.modle=T)",
            {},
            r"f\(region\): unknown option 'scale.modle'. Did you mean 'scale.model'",
        ),
        ("y ~ f(region, season.length=4)", {}, "takes no season.length. That is an option of seasonal"),
        ("y ~ f(region, 'rw1')", {}, 'name the rest, as in model="iid"'),
        ("y ~ f(regoin)", {}, "unknown variable 'regoin'. Did you mean 'region'"),
        ("y ~ lgo(x)", {}, "unknown function 'lgo'. Did you mean 'log'"),
        ("y ~ f(region, hyper=list(prec=list(parm=c(1, 1))))", {}, r"f\(region\): .*'parm'. Did you mean 'param'"),
        ("y ~ f(region, hyper=list(perc=list()))", {}, "'perc'. Did you mean 'prec'"),
        ("y ~ f(region, prior='pc.cor0')", {}, "hyperparameter prec: the prior pc.cor0 does not suit"),
        ("y ~ f(region, param=c(1, 2, 3))", {}, "1 more values"),
        ("y ~ f(region, model='besag')", {}, "needs graph="),
        (
            "y ~ f(region, model='besag', graph=path)",
            {},
            r"f\(region\): the index has 4, not among the areas of the graph \(3 in all",
        ),
        ("y ~ f(region, model='besag', graph='nowhere.graph')", {}, "cannot read the graph file 'nowhere.graph'"),
        ("y ~ f(region, model='generic0', Cmatrix=diag(3))", {}, r"has 4, not among the rows of Cmatrix \(3 in all"),
        ("y ~ f(region, model='generic0', Cmatrix=skew)", {}, r"not symmetric: entry \(1, 2\)"),
        ("y ~ f(region, model='generic0', Cmatrix=square)", {}, "negative eigenvalue"),
        ("y ~ f(region, values=1:3)", {}, "the index has 4, not among its values"),
        ("y ~ f(region, extraconstr=list(A=matrix(1, 1, 3), e=0))", {}, "3 columns, but the term has 4 nodes"),
        ("y ~ f(region, constr=T, extraconstr=list(A=matrix(1, 1, 4), e=1))", {}, "contradict"),
        ("y ~ f(one, model='ar1')", {}, r"f\(one\): the index has 1 distinct values.*at least 2"),
        ("y ~ f(I(region %% 2), model='rw2')", {}, "at least 3"),
        ("y ~ f(name, model='rw1')", {}, "must be numbers, dates or periods"),
        ("y ~ f(c(1, 1.0000001, 2, 3, 4, 5), model='rw2')", {}, "too close.*inla.group"),
        ("y ~ f(region, copy='area')", {}, r"f\(region\): unknown term in copy= 'area'"),
        ("y ~ f(region, copy='one') + f(one, copy='region')", {}, "circle"),
        ("y ~ f(region) + f(one, copy='region', same.as='region')", {}, "must name another copy"),
        ("y ~ f(region) + f(one, copy='region', model='rw1')", {}, "a copy has the model"),
        ("y ~ x:f(region)", {}, "must be a term of its own"),
        ("y ~ x + 1 | region", {}, "needs brackets"),
        ("y ~ x^2", {}, r"Write I\(x \^ 2\)"),
        ("y ~ gap", {}, r"gap is missing \(NaN\) in row 4. Drop"),
        ("y ~ f(region, gap)", {}, r"gap, in f\(region\), is missing"),
        ("y ~ log(y)", {}, r"log\(y\) is infinite in row 1"),
        ("y ~ short", {}, "short has 3 values, but there are 6 rows"),
        ("name ~ x", {}, "the response name must be numbers, but it holds 'a'"),
        ("y ~ -1", {}, "no terms"),
        ("y + x", {}, "needs a response"),
        ("I(y - 1) ~ x", POISSON, r"poisson response I\(y - 1\): a count is negative: -1 in row 1"),
        ("x ~ 1", POISSON, "not a whole number: 0.1 in row 0"),
        ("y ~ x", POISSON | {"E": [1, 2]}, "E: it has 2 values, but there are 6 rows"),
        ("y ~ x", POISSON | {"E": "zero"}, "E is 0 where the count is not"),
        ("y ~ x", POISSON | {"E": "gap"}, "E is missing in row 4"),
        ("y ~ x", {"family": "binomial"}, "more successes than trials: 3 in row 2"),
        ("y ~ x", {"family": "poison"}, "Did you mean 'poisson'"),
        ("y ~ x", POISSON | {"control_family": {"link": "sqrt"}}, "unknown link 'sqrt'"),
        ("y ~ x", {"family": ["gaussian", "poisson"]}, "has 1 columns, but family names 2"),
        ("y ~ x", {"control_fixed": {"prec": {"xx": 1}}}, "'xx'. Did you mean 'x'"),
        ("y ~ x", {"control_inla": {"int.design": 1}}, "int.design is not implemented"),
        ("y ~ x", {"control_predictor": {"A": 1}}, "A of control_predictor is 1 x 1, but the data have 6 rows"),
        ("y ~ x", {"control_inla": {"strategy": "laplace"}, "strategy": "gaussian"}, "strategy is given twice"),
        ("y ~ x", {"ntrials": 1}, "Did you mean 'Ntrials'"),
        ("y ~ x", {"int_strategy": "cdd"}, "Did you mean 'ccd'"),
        ("y ~ x + I(2 * x)", {"control_fixed": {"prec": 0}}, r"cannot identify the model: x, I\(2 \* x\)"),
        ("y ~ f(region, model='seasonal', season.length=6, n=8)", {}, "cannot identify"),
    ],
)
def test_bad_input_is_refused_before_any_fitting(formula, options, message, monkeypatch):
    monkeypatch.setattr(engine, "fit", None)
    with pytest.raises(gk.ModelError, match=message):
        gk.inla(formula, DATA, context=CONTEXT, **options)


def test_all_zero_counts_under_a_flat_intercept():
    with pytest.raises(gk.ModelError, match="cannot identify Intercept.*prec.intercept"):
        gk.inla("zero ~ 1", DATA, "poisson")


@pytest.mark.filterwarnings("ignore:the default prior, of sd")
def test_collinear_columns_under_proper_priors_warn():
    with pytest.warns(gk.ConvergenceWarning, match=r"cannot tell x, I\(2 \* x\) apart"):
        fit = gk.inla("y ~ x + I(2 * x)", DATA, "poisson")
    assert len(fit.diagnostics.warnings) == 2
