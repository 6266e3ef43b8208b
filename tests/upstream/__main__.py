"""``python -m tests.upstream [modules] [pytest's options]``: other projects' tests, on our method.

With no module named, it runs all those in ``suites.py``.
"""

import os
import sys

import pytest

from tests.upstream.suites import MODULES

known = {module.partition("::")[0] for module in MODULES}
named = [argument for argument in sys.argv[1:] if argument.partition("::")[0] in known]
options = [argument for argument in sys.argv[1:] if argument not in named]
# Our own settings would turn their warnings into errors.
settings = ["-c", os.devnull, "-p", "no:cacheprovider", "-p", "tests.upstream.reroute"]
sys.exit(pytest.main([*settings, *options, "--pyargs", *(named or MODULES)]))
