from collections import namedtuple

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import ddvms_jax as dv

T = 0.1 * np.arange(60)


def swing(speed, drag=0.05, times=T):
    """A decaying wave of two modes, whose operator is linear in its speed and its drag."""
    x = np.linspace(0, 2 * np.pi, 8, endpoint=False)
    return np.exp(-drag * times[:, None]) * np.cos(x - speed * times[:, None])


@pytest.mark.parametrize(
    ("given", "values", "names"),
    [
        ({"Re": 100, "nu": 0.5}, [100, 0.5], ("Re", "nu")),
        ({"Re": np.full(60, 100), "k": [1, 2]}, [100, 1, 2], ("Re", "k 0", "k 1")),
        (pd.Series({"Re": 100, "nu": 0.5}, dtype=object), [100, 0.5], ("Re", "nu")),
        (pd.DataFrame({"Re": [100], "nu": [0.5]}), [100, 0.5], ("Re", "nu")),
        (pd.DataFrame({"Re": 100, "nu": 0.5}, T), [100, 0.5], ("Re", "nu")),
        (pd.Series(100, T, name="Re"), [100], ("Re",)),
        (xr.DataArray(100, name="Re"), [100], ("Re",)),
        (xr.DataArray([100, 0.5], {"name": ["Re", "nu"]}), [100, 0.5], ("Re", "nu")),
        (namedtuple("Row", "Re nu")(100, 0.5), [100, 0.5], ("Re", "nu")),
        (np.rec.fromrecords([(100, 0.5)], names="Re,nu")[0], [100, 0.5], ("Re", "nu")),
        (pd.Series([100, 0.5], name="run 3"), [100, 0.5], ()),
        (pd.DataFrame([[100, 0.5]]), [100, 0.5], ()),
        (100, [100], ()),
        ([[100], [0.5]], [100, 0.5], ()),
        (np.tile([100, 0.5], (60, 1)), [100, 0.5], ()),
        (np.full(60, 100), [100], ()),
        (T[None], T.tolist(), ()),
    ],
)
def test_parameters_are_one_set_with_their_names(given, values, names):
    run = dv.Snapshots(swing(1), T, parameters=given)
    assert (run.parameters.tolist(), run.parameter_names) == (values, names)
    assert run.parameters.dtype == float


@pytest.mark.parametrize(
    ("given", "cause"),
    [
        (np.c_[T, np.ones(60)], "rows differ.*inputs="),
        (T, "rows differ"),
        ({"Re": T}, "'Re'.*rows differ"),
        (pd.DataFrame({"Re": 1, "heat": T}), "'heat'.*rows differ"),
        (np.ones((5, 2)), r"shape \(5, 2\).*own row"),
        (pd.DataFrame({"Re": [1, 2, 3]}), r"shape \(3, 1\).*own row"),
        (pd.Series({"file": "a.csv", "Re": 1}), "numbers for the parameter 'file'"),
        (pd.Series([1, 2], ["Re", "Re"]), "repeat a name"),
        ({"Re": np.nan}, "NaN.*'Re'"),
    ],
)
def test_what_is_not_one_set_of_parameters_is_refused(given, cause):
    with pytest.raises(dv.InputError, match=cause):
        dv.Snapshots(swing(1), T, parameters=given)


def test_a_short_history_may_have_as_many_parameters_as_times():
    assert dv.Snapshots(swing(1)[:2], T[:2], parameters=[3, 3]).parameters.tolist() == [3, 3]
