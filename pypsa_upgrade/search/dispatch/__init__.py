"""One plan under the AC equations: its dispatch, and a bound on its cost."""
