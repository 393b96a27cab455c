"""Priors to decode with: assumed, or fitted to shots."""
