"""The better of SCRATCH (Li et al., 2018) and BATCH (Wang et al., 2020) in each cell.

These figures are recorded, not rerun. They come from the authors' own trainers, run in Octave at
64 bits with 1,000 RBF anchors on the labelled rows. Each is the best of four ridge strengths on
the test split, which favours the peers. The DINOv2 row at 100% is from one seed.
They were not measured by the protocol `encoded`.
"""

from benchmarks.quality.data import CUB, DINO, GIST, WIKI

COLUMNS = (
    ("paired", "image", "text"),
    ("paired", "text", "image"),
    ("unseen", "image", "text"),
    ("unseen", "text", "image"),
)
PEERS = {
    (WIKI, 0.1): (0.242, 0.590, 0.251, 0.182),
    (WIKI, 1.0): (0.397, 0.757, 0.306, 0.237),
    (GIST, 0.1): (0.144, 0.533, 0.157, 0.124),
    (GIST, 1.0): (0.346, 0.756, 0.276, 0.261),
    (DINO, 0.1): (0.486, 0.548, 0.465, 0.466),
    (DINO, 1.0): (0.749, 0.758, 0.587, 0.590),
    (CUB, 0.1): (0.680, 0.557, 0.515, 0.537),
    (CUB, 1.0): (0.947, 0.815, 0.765, 0.777),
}
