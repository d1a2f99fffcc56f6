"""This package runs AC load flows, and tells which limits they break."""
