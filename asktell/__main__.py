"""The `asktell` command, in a process of its own. `python -m asktell` is the same."""

import gc

from asktell.cli import main


def run() -> None:
    # torch and SciPy make so many objects that to search them for garbage, at import and at exit, is a wait.
    gc.set_threshold(200_000)
    try:
        main(prog_name="asktell")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
