"""What a study says: how good its surrogate is, when to stop, which inputs matter, and pictures of all that.

Nothing here changes a study. Importing this package loads neither torch nor Matplotlib.
"""
