"""The steps that make EPI an ordinary Cartesian scan."""
