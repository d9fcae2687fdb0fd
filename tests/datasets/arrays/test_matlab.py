import io
import struct
import zlib

import numpy as np
import pytest
from scipy import sparse
from scipy.io import savemat

from ssmh.errors import SSMHError
from tests.datasets.helpers import load

CELLS = np.empty((1, 2), object)
CELLS[0] = [np.ones((3, 2)), sparse.csc_array(np.eye(3, 4))]
ARRAYS = {"X": CELLS, "about": {"name": "owls"}, "y": np.array([[1], [2], [1]], np.uint8)}


def compressed(whole, sizes):
    """Each variable deflated, so that the damage is one that the checksum does not show."""
    packed, start = whole[:128], 128
    for size in sizes:
        variable = zlib.compress(whole[start : start + size])
        packed, start = packed + struct.pack("<II", 15, len(variable)) + variable, start + size
    return packed


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("is_compressed", [False, True])
def test_damage_anywhere_gives_items_or_an_error_but_no_crash(tmp_path, is_compressed):
    savemat(saved := io.BytesIO(), ARRAYS)
    whole, sizes, refused = saved.getvalue(), [], 0
    while (start := 128 + sum(sizes)) < len(whole):
        sizes.append(8 + struct.unpack_from("<I", whole, start + 4)[0])
    random = np.random.default_rng(0)
    for at in range(128, len(whole), 4):
        damaged = bytearray(whole)
        damaged[at + random.integers(2)] = random.choice([0, 8, 14, 19, 255])
        (tmp_path / "a.mat").write_bytes(compressed(damaged, sizes) if is_compressed else damaged)
        try:
            assert len(load(tmp_path / "a.mat")) == 3
        except SSMHError:
            refused += 1
    assert 0 < refused < (len(whole) - 128) / 4
