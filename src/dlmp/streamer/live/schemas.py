"""The released path of `python -m dlmp.daemon.schemas`."""

from dlmp.daemon.schemas import main

if __name__ == "__main__":
    main()
