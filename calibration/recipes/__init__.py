"""The scripts that make every fitted number we ship."""
