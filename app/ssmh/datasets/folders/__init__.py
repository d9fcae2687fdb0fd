"""Reading a folder: walking it, choosing its manifests, and finding the pictures they name."""
