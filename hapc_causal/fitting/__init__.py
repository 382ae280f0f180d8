"""One specification, its search over orders and ranks, and the stack of its members."""
