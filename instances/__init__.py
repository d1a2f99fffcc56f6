"""The network, its checks, its readers and writers, and the bundled and generated networks."""
