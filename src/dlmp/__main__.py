"""`python -m dlmp`"""

from dlmp.cli import main

if __name__ == "__main__":
    main()
