"""Several solvers on one scan, scored against one reference."""
