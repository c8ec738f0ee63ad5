"""The treed GP."""
