import sys
from types import ModuleType

import numpy as np

from gputdi.utils.arrays import namespace, on_device


def test_arrays_are_placed_while_another_thread_imports_cupy(monkeypatch):
    monkeypatch.setitem(sys.modules, "cupy", ModuleType("cupy"))
    assert not on_device(np.ones(2))
    assert namespace(1.0) is np
