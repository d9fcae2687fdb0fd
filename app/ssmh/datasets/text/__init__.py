"""Decoding the bytes of manifests, sidecars and file names, whatever their encoding."""
