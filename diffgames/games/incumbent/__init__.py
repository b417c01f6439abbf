"""An incumbent and symmetric entrants."""
