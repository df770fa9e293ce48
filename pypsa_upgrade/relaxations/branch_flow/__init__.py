"""The grid in the variables of the branch-flow model, and proven ranges for them."""
