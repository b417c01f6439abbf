"""Like firms, of which only the number is seen."""
