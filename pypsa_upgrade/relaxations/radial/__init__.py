"""A tree with fixed injections: chains of voltage drops, and cuts that are exact at a plan."""
