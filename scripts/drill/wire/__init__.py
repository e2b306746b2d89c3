"""HTTP/1.1 and HTTP/2 behind one interface, for the clients and the backends."""
