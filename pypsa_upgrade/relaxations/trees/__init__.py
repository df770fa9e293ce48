"""One dynamic program for grids in which every plan is a tree, from the leaves up.

`edges` lists the ways to build and switch each edge, and `forest` lays them out for the kernels.
`regions` says what is known while some open points are undecided, and `labels` bounds the cost.
"""
