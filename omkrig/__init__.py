"""OpenMDAO drivers that optimise expensive models in few runs, with SMT kriging."""

from omkrig.drivers.bego import BEGODriver
from omkrig.drivers.ego import EGODriver
from omkrig.errors import JournalError, SetupError
from omkrig.study.outcome import Outcome

__all__ = ["BEGODriver", "EGODriver", "JournalError", "Outcome", "SetupError"]
