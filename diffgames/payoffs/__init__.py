"""What players earn, before shocks."""
