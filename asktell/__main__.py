"""The `asktell` command, in a process of its own. `python -m asktell` is the same."""

import gc

from asktell.cli import main


def run() -> None:
    # torch and SciPy make half a million objects. To search those for garbage, at import and at exit, takes a second.
    gc.set_threshold(200_000)
    try:
        main(prog_name="asktell")
    finally:
        gc.freeze()


if __name__ == "__main__":
    run()
