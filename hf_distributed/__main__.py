"""``python -m hf_distributed`` is the ``heatflow`` command."""

from ._cli import main

if __name__ == "__main__":
    main()
