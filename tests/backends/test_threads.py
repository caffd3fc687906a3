from concurrent.futures import ThreadPoolExecutor

import pytest

import gputdi
from tests.support import assert_same, tones

numba = pytest.importorskip("numba")


def test_the_result_depends_on_neither_the_threads_nor_concurrent_calls():
    data = tones.white(tones.Arms(0.01), 30_011)

    def with_threads(count):
        numba.set_num_threads(count)  # holds for the calling thread alone
        return gputdi.process(data, "U16_3", backend="cpu")["U16_3"]

    expected = gputdi.process(data, "U16_3", backend="cpu")["U16_3"]
    with ThreadPoolExecutor(3) as pool:
        for result in pool.map(with_threads, [1, numba.config.NUMBA_NUM_THREADS] * 2):
            assert_same(result, expected, 0)
