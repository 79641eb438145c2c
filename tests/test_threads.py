import threading

import pytest

from emdsl.threads import on_threads


@pytest.mark.parametrize("jobs", [1, 2, 5, None])
@pytest.mark.parametrize("count", [0, 1, 200])
def test_answers_come_in_order(jobs, count):
    assert on_threads(lambda item: item**2, range(count), jobs) == [item**2 for item in range(count)]


@pytest.mark.parametrize("in_helper", [False, True])
def test_an_error_on_any_thread_reaches_the_caller(in_helper):
    caller, both = threading.current_thread(), threading.Barrier(2, timeout=30)

    def work(item):
        both.wait()
        if (threading.current_thread() is not caller) == in_helper:
            raise ZeroDivisionError

    with pytest.raises(ZeroDivisionError):
        on_threads(work, [0, 1], 2)
