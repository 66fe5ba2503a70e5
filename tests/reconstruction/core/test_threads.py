import multiprocessing
import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import contextmanager

import pytest
from threadpoolctl import threadpool_info, threadpool_limits

from reconstruction import Solver, build_model
from reconstruction.core.threads import in_parallel, limited_cores, serial_blas
from tests.cases import FIBRES, config
from tests.dense import distance

forks = pytest.mark.skipif("fork" not in multiprocessing.get_all_start_methods(), reason="no fork")


def blas_threads():
    return {pool["num_threads"] for pool in threadpool_info() if pool["user_api"] == "blas"}


@pytest.fixture
def two_threads():
    """Set by a thread that has ended, so that no living one owns the limit."""

    def limit(count):
        with threadpool_limits(None):
            pass
        with ThreadPoolExecutor(1) as passing:
            passing.submit(threadpool_limits, count).result()

    limit(2)
    yield
    limit(1)


@contextmanager
def held_by_another_thread():
    entered, leave = threading.Event(), threading.Event()

    def hold():
        with serial_blas():
            entered.set()
            leave.wait()

    thread = threading.Thread(target=hold)
    thread.start()
    entered.wait()
    try:
        yield
    finally:
        leave.set()
        thread.join()


def in_forked_pool(work, *arguments):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return pool.apply_async(work, arguments).get(timeout=60)


def build_and_solve(readings):
    assert list(in_parallel(abs, [-1, -2])) == [1, 2]
    return Solver(build_model(config(FIBRES))).solve(readings).concentration


@forks
def test_a_forked_pool_builds_and_solves_after_its_parent_has(fibres):
    expected = build_and_solve(fibres.scan.readings)
    assert distance(in_forked_pool(build_and_solve, fibres.scan.readings), expected) < 1e-6


@forks
def test_a_forked_child_is_free_of_the_limit_that_another_thread_held(two_threads):
    with held_by_another_thread():
        assert blas_threads() == {1}
        assert in_forked_pool(blas_threads) == {2}


def test_blas_gets_its_threads_back_when_the_last_of_two_overlapping_users_leaves(two_threads):
    with ThreadPoolExecutor(1) as other:
        first, second = serial_blas(), serial_blas()
        other.submit(first.__enter__).result()
        with second:
            other.submit(first.__exit__, None, None, None).result()
            assert blas_threads() == {1}
        assert blas_threads() == {2}


def test_one_core_is_one_worker_and_one_blas_thread(two_threads):
    def worker(_):
        time.sleep(0.002)
        return threading.get_ident()

    with limited_cores(1):
        assert len(set(in_parallel(worker, range(20)))) == 1
        assert blas_threads() == {1}
    assert list(in_parallel(abs, [-1, -2])) == [1, 2]


def test_work_in_parallel_may_itself_ask_for_workers():
    def total(count):
        return sum(in_parallel(abs, range(count)))

    assert list(in_parallel(total, range(20))) == [n * (n - 1) // 2 for n in range(20)]
