"""What follows from the equations."""
