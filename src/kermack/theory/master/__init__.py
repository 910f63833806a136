"""The master equation: probabilities with no sampling error, for models with few enough states.

A `chain` is a model as a Markov chain on rows of counts. `space` lists its states, with the
compiled loops in `kernels`. `projection` carries probabilities through time, one of `stepping`'s
steps after another. `distribution`, `final_size`, `extinction` and `transition` give the answers.
"""
