"""Models that every sound plan satisfies, so that their optimum is a bound."""
