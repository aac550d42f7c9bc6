"""`compare`: several solvers on one scan."""
