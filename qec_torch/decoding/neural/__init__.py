"""A neural decoder: a network that corrects a fast decoder's first guess."""
