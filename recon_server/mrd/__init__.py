"""The MRD (ISMRMRD) format: binary layouts, stream messages and HDF5 files."""
