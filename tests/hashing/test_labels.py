import resource

import numpy as np
import pytest
from scipy.sparse import eye_array

from ssmh import SSMH
from ssmh.errors import TooLarge


def test_more_classes_than_fit_in_memory_are_refused_by_their_count(monkeypatch):
    monkeypatch.setattr(resource, "getrlimit", lambda _: (1 << 30, 1 << 30))
    views = dict.fromkeys(("image", "text"), np.ones((20, 4), np.float32))
    with pytest.raises(TooLarge, match=r"20 items have 50,000 different labels, but 1\.0 GiB"):
        SSMH().fit(views, eye_array(20, 50_000))
