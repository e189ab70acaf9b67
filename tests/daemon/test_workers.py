"""Jobs spread over real processes."""

import os
import signal

import pytest

from csemrt import CsemrtError
from csemrt._processing.workers import Workers


@pytest.mark.parametrize("count", [1, 2, 5])
def test_a_job_is_taken_as_it_was_when_handed_over_and_results_come_in_order(count):
    def one_growing_list():
        numbers = []
        for number in range(1, 51):
            numbers.append(number)
            yield numbers

    with Workers(count) as workers:
        sums = list(workers.map(sum, one_growing_list()))
    assert sums == [n * (n + 1) // 2 for n in range(1, 51)]


def test_a_workers_error_reaches_the_caller():
    with Workers(2) as workers, pytest.raises(ValueError, match="'three'"):
        list(workers.map(int, ["1", "2", "three"]))


def die(_):
    os.kill(os.getpid(), signal.SIGKILL)


def test_a_killed_worker_is_reported_with_what_to_try():
    with Workers(2) as workers, pytest.raises(CsemrtError, match="--jobs 1"):
        list(workers.map(die, range(9)))
