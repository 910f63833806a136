"""What is read off runs."""
