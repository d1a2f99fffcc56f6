"""OpenDSS circuits: a script is filtered, run by the engine in a process of its own, and reduced."""
