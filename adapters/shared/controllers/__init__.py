"""Run candidates on real electronics: the controller protocol, and the device on top of it."""
