"""What an examination of a point finds: a minimum, a step to take, or nothing yet."""

from typing import Final, TypeAlias

from .._steps.rule import Iteration

MINIMUM: Final = True
GO_ON: Final = False
Found: TypeAlias = Iteration | bool
