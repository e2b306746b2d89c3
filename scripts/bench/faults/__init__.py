"""What clients see of a failing backend, through Cirque, HAProxy and nginx."""
