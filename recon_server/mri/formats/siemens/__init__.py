"""Siemens' raw files, through twixtools."""
