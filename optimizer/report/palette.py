"""Colours from the palette of Okabe and Ito, which colour-blind readers can tell apart."""

BLUE, ORANGE, GREEN, PURPLE = "#0072b2", "#e69f00", "#009e73", "#cc79a7"
INK, GRAY = "#1a1a1a", "#8a929b"
