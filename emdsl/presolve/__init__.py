"""What the constraints alone imply."""
