"""An exact simulator of a few three-level transmons."""
