"""Users' files. Each kind has a reader that makes a `Sheet` of it; `sources` picks the reader, `cells` the values.

Nothing is imported here, so that a job which tells one number does not load the readers.
"""
