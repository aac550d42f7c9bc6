"""What `inspect` and `compare` ask of a scan: its facts, a picture, and a sparser copy."""
