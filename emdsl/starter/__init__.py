"""What a table suggests for a first model."""
