"""The two ends of the load: the clients and the backends."""
