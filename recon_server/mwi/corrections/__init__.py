"""What is mended before or after the solve. One named step a file."""
