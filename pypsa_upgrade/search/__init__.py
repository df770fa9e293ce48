"""The search for the cheapest sound plan and for the proof of it."""
