"""Importing this puts the stand-in in CuPy's place for the whole process. It also serves as a plug-in of pytest."""

import sys

from tests.cuda import standin

standin.machine.free, standin.machine.serial = 16 << 30, True
sys.modules.update({module.__name__: module for module in standin.MODULES})
