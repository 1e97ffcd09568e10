"""The base of the drivers that must be told which subsystems are expensive."""

from omkrig.drivers.base import KrigingDriver
from omkrig.errors import SetupError
from omkrig.network.fields import MAX_COUPLINGS, plain_unknowns
from omkrig.network.network import Network


class BlockDriver(KrigingDriver):
    def _declare_options(self) -> None:
        super()._declare_options()
        self._declare_block_options()

    def _expensive(self) -> list[str]:
        if not self.options["expensive"]:
            raise SetupError(
                f"{type(self).__name__} needs `expensive`: the paths of the subsystems that take "
                "the time. To treat the whole model as one block, use EGODriver."
            )
        return super()._expensive()


def check_loops(network: Network) -> None:
    """Refuse a feedback loop that cannot be solved on the kriging models."""
    for loop in network.feedback:
        if loop not in network.downstream:
            raise SetupError(
                f"No objective or constraint depends on the loop through {loop.name}. Name the "
                "group that converges it in `expensive`, so that it is run once, at the result."
            )
        if (size := plain_unknowns(loop)) > MAX_COUPLINGS:
            raise SetupError(
                f"The loop through {loop.name} exchanges {size} separate numbers, and the limit is "
                f"{MAX_COUPLINGS}. Join them into arrays, or name the group that converges it in "
                "`expensive`."
            )
