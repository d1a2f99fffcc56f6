"""The networks that go by a name."""
