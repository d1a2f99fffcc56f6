"""This package finds the best restoration after one fault. Start at `search.py`; docs/restoration.md has the method.

A sector that has lost its supply and is not black is *gray*. A gray sector is on the *spine* if a usable tie ends in it
or below it. Any other is a *lateral*, which only its parent can feed. Where the search is cut short in a large feeder,
`outline/` looks for a better restoration.
"""
