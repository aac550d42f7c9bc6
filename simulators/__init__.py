"""Virtual scanners with a known truth. They share no code with the solvers' forward models."""
