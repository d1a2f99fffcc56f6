"""This package lays a problem out as the arrays that kernels read."""
