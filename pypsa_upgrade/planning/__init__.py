"""One call from a network to a Plan: arguments, reading, assembling and applying."""
