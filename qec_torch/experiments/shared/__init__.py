"""What the experiments share: their chips, plans, training, evaluation, estimates and figures."""
