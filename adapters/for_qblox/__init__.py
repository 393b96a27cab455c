"""Qblox's scheduler."""
