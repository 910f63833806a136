"""What all estimators share: unknowns, tasks, checkpoints, and the stored result."""
