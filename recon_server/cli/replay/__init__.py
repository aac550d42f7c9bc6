"""`replay`: stored scans, with no server."""
