"""A replicate written out, for remlbench or for other programs."""
