"""The folder of a run: chunks, the manifest and results.nc."""
