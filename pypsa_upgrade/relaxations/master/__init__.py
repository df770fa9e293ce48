"""The MILP that joins these models, case by case, and the relaxations made from it."""
