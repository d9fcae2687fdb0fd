"""The published algorithm (Tian et al., arXiv 1712.03404). docs/method.md gives its objective.

Where the paper is silent:

- Gradients are normalised by their largest absolute entry, from a start of unit columns. With the
  Frobenius norm, 400 rounds learn far too little.
- The fuzzifier is 2, the usual value.
- Modalities at distance 0 from an item's labels split its membership, which is the formula's limit.
- An item that lacks a modality counts as its mean, and casts no vote with it.
- The embedding is the value before the sign, at length 1. A class's confidence is the agreement of
  its code with the item's.

Where following it would fail:

- The labels are centred, or their mean would decide every bit.
- Fuzzy labels come from the mean of the votes weighted by p², not from a plain sum of features,
  because only that makes the gradient zero.
- With all items labelled, or none, stages 1 and 2 are skipped and every row weighs 1. The paper's
  weights would all be 0.
- V need not be invertible, so its pseudo-inverse is used.

Misprints:

- V is stepped from V, not from L. Stage 3's labelled and unlabelled matrices are swapped back, and
  codes are ±1, not 0 and 1.
- The paper's gradients have both gamma and twice gamma. Here they have gamma throughout.
"""
