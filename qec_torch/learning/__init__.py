"""The policy, its loss and the learners built from them. Nothing here knows what a device is made of."""
