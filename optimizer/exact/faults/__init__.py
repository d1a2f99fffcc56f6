"""The split by fault: each fault and stage picks its own response, and pays for the devices that it uses."""
