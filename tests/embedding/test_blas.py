import threading

import pytest
from threadpoolctl import threadpool_limits

from slosh_db.base import blas


def threads():
    return {pool["num_threads"] for pool in blas._pools().info()}


@pytest.mark.skipif(not threads(), reason="threadpoolctl does not know this BLAS")
def test_overlapping_threads_leave_the_limit_as_it_was():
    inside, leave = threading.Event(), threading.Event()

    @blas.one_thread()
    def work():
        inside.set()
        leave.wait(60)

    with threadpool_limits(3, "blas"):
        other = threading.Thread(target=work)
        with blas.one_thread():
            other.start()
            inside.wait(60)
            meanwhile = threads()
        leave.set()
        other.join()
        assert (meanwhile, threads()) == ({1}, {3})


@pytest.mark.skipif(not threads(), reason="threadpoolctl does not know this BLAS")
@pytest.mark.parametrize(("usual", "expected"), [(1, 1), (2, 1), (3, 3)])
def test_large_products_give_up_only_a_second_thread(usual, expected):
    with threadpool_limits(usual, "blas"):
        with blas.one_thread_of_two():
            meanwhile = threads()
        assert (meanwhile, threads()) == ({expected}, {usual})
