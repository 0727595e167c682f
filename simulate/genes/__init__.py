"""Genes dropped down a pedigree, and the markers and QTL that are read off them."""
