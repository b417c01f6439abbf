"""Files and formulas into arrays: the only code that reads a user's table."""
