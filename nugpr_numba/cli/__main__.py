"""``python -m nugpr_numba.cli``, for where the ``nugpr`` script is not on the path."""

import sys

from nugpr_numba.cli.main import main

if __name__ == "__main__":
    sys.exit(main())
