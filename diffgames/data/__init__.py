"""Markets, and the only code that reads a user's table."""
