"""Building, reading back and sending DICOM objects."""
