"""The compiled restoration simulator."""
