"""The base of the drivers that must be told which subsystems are expensive."""

from omkrig.drivers.base import KrigingDriver
from omkrig.errors import SetupError


class BlockDriver(KrigingDriver):
    def _declare_options(self) -> None:
        super()._declare_options()
        self._declare_block_options()
        self.options.declare(
            "coupling_bounds",
            default=None,
            types=dict,
            desc="A first guess (lower, upper) of each coupling's range, by name. It places the "
            "initial runs of a feedback loop, and is never a limit.",
        )

    def _expensive(self) -> list[str]:
        if not self.options["expensive"]:
            raise SetupError(
                f"{type(self).__name__} needs `expensive`: the paths of the subsystems that take "
                "the time. To treat the whole model as one block, use EGODriver."
            )
        return super()._expensive()
