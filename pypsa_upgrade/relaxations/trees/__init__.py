"""One dynamic program for grids in which every plan is a tree, from the leaves up.

`layouts` lists how each corridor can be built and switched, and `forest` has that as arrays.
`regions` says what is known while some open points are undecided, and `sweep` bounds the cost.
"""
