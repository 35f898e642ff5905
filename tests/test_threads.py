import threading

import numpy as np
import pytest
from helpers import wave, with_noise

import ddvms_jax as dv
from ddvms_jax.closure.trajectory import estimator
from ddvms_jax.recipes.memory import menu
from ddvms_jax.threads import allowing, side_by_side


def thread_of(_):
    return threading.get_ident()


def test_work_runs_at_the_same_time_and_comes_back_in_order():
    meeting = threading.Barrier(2, timeout=60)

    def square(number):
        meeting.wait()
        return number**2

    with allowing(2):
        assert list(side_by_side(square, range(6))) == [0, 1, 4, 9, 16, 25]


def test_no_more_threads_are_started_than_are_allowed():
    def stays_in_its_thread(_):
        return set(side_by_side(thread_of, range(3))) == {threading.get_ident()}

    with allowing(2):
        assert all(side_by_side(stays_in_its_thread, range(4)))
    with allowing(1):
        assert stays_in_its_thread(None)
    assert stays_in_its_thread(None)


def test_a_failure_reaches_the_caller():
    with allowing(2), pytest.raises(ZeroDivisionError):
        list(side_by_side(lambda x: 1 / x, [1, 0, 2]))


def test_the_number_of_threads_changes_no_fit(monkeypatch):
    monkeypatch.setattr(menu, "PLACES", {0: menu.PLACES[0]})
    monkeypatch.setattr(estimator, "_FEW_WEIGHTS", 0)
    times = 0.25 * np.arange(240)
    data = dv.Snapshots(with_noise(wave(times)[:, :1], 0.05), times)
    one, three = (dv.fit(data, execution=dv.Execution(threads=x)) for x in (1, 3))
    assert one.memory is not None
    assert str(one.selection.table) == str(three.selection.table)
    np.testing.assert_array_equal(one.forecast(60 + times), three.forecast(60 + times))
