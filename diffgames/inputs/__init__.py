"""What bad input gets: the error, the limits on size, and checks on options and arrays."""
