"""Where a plan chooses the topology: a search of its own for each that is left."""
