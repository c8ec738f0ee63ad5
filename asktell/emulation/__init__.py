"""From a study to posteriors and back: the only part that knows how an output becomes a scalar fit."""
