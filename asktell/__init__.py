"""Choose which runs of an expensive simulator to make."""
