"""Fitting failure data to an outage history. docs/calibration.md states the statistical model."""
