"""Primal heuristics. They find plans and prove nothing."""
