"""`python -m lipgo_jax`, the same as `lipgo`."""

from lipgo_jax._cli import main

if __name__ == "__main__":
    main()
