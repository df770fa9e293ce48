"""One call: arguments, reading, modelling, solving, assembling the Plan, and applying it."""
