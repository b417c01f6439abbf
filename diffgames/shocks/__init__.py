"""Laws of the private shock."""
