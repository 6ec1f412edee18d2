"""Makes sure that `solvers`, `problems` and the others are our packages. Imported before them."""

import runpy
import sys
from pathlib import Path

# By its path, since `solvers` itself may be the hidden one.
_clashes = runpy.run_path(str(Path(__file__).parent.parent / "solvers" / "clashes.py"))

# The command runs none of the user's code. A program of theirs must keep its own modules.
if Path(sys.argv[0] if sys.argv else "").name == "hypercircle":
    _clashes["prefer_own_packages"]()
_clashes["refuse_clashes"]()
