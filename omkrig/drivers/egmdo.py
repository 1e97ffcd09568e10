"""EGMDODriver."""

from omkrig.drivers.blocks import BlockDriver
from omkrig.errors import SetupError
from omkrig.methods.base import Method, Settings
from omkrig.methods.egmdo.pce_kl import ChaosExpansion
from omkrig.methods.egmdo.sampling import PathSampling
from omkrig.network.network import Network

MAX_COUPLINGS = 40


class EGMDODriver(BlockDriver):
    """Global optimisation of expensive disciplines that feed each other.

    Each discipline is run alone. The coupled system is only ever solved on the kriging models.
    """

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "method",
            default="sampling",
            values=("pce-kl", "sampling"),
            desc="Polynomial chaos with a Karhunen-Loeve expansion, as published, or sample paths.",
        )

    def _method(self, network: Network, settings: Settings) -> Method:
        for loop in network.feedback:
            if loop not in network.downstream:
                raise SetupError(
                    f"No objective or constraint depends on the loop through {loop.name}. Name the "
                    "group that converges it in `expensive`, so that it is run once, at the result."
                )
            if (size := sum(link.size for link in loop.unknowns)) > MAX_COUPLINGS:
                raise SetupError(
                    f"The loop through {loop.name} exchanges {size} numbers, and the limit is "
                    f"{MAX_COUPLINGS}. Name the group that converges it in `expensive`."
                )
        method = PathSampling if self.options["method"] == "sampling" else ChaosExpansion
        return method(network, settings, self.options["coupling_bounds"] or {})
