"""What the pattern of the transitions decides, and the equations of one Markov chain."""
