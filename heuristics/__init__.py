"""Constructions, local searches, multi-start and path relinking."""
