"""What the garbage collector is spared, and that it goes on working."""

import subprocess
import sys

SCRIPT = """
import gc, weakref
from remlbench.model.runtime.collector import importing

with importing():
    pass
assert gc.get_freeze_count() == before
try:
    with importing():
        import fractions
        import no_such_module
except ImportError:
    pass
assert gc.isenabled() and gc.get_freeze_count() > before

class Cycle: ...
cycle = Cycle()
cycle.own, seen = cycle, weakref.ref(cycle)
del cycle
gc.collect()
assert seen() is None
"""


def test_only_imports_are_set_aside_and_later_garbage_is_still_collected():
    script = "import gc\nbefore = gc.get_freeze_count()" + SCRIPT
    done = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (0, "")
