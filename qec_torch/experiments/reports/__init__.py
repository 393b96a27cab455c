"""The findings and the figures of the longer experiments, each under its experiment's name."""
