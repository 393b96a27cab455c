"""The tape: a Stim circuit as a flat list of single operations, which every analysis reads."""
