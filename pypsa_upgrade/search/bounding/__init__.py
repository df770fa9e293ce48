"""Bounding methods. They prove that no plan is cheaper than some figure."""
