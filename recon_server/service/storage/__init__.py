"""What is kept on disk: raw data, images, and what is still owed."""
