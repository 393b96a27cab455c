"""From a circuit's detecting regions to the factor graph of the learning problem."""
