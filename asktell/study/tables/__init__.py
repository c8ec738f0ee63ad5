"""Users' files: `reading` takes in results, old runs, candidates and points to predict; `writing` gives out runs.

Nothing is imported here, so that a job which tells one number does not load the readers.
"""
