"""Pictures to features: decoding, GIST, and pretrained vision networks."""
