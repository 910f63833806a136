"""How probable data are: schedules, the particle filter, and the likelihoods that need none."""
