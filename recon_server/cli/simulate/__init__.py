"""`simulate`: a file a modality."""
