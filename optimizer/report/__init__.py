"""The HTML report, and the drawing that it shares with the plots."""
