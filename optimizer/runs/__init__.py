"""One solve in progress, whatever its method."""
