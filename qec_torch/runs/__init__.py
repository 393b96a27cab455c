"""Training runs that evaluate themselves, and that survive being killed."""
