"""Whether one plan holds in every case, and keeps the planner's rules."""
