"""`python -m resem_dsl` is the command `resem`."""

from resem_dsl.cli import main

if __name__ == "__main__":
    main()
