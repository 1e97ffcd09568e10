"""EGMDODriver."""

from omkrig.drivers.blocks import BlockDriver, check_loops
from omkrig.methods.base import Method, Settings
from omkrig.methods.egmdo.pce_kl import ChaosExpansion
from omkrig.methods.egmdo.sampling import PathSampling
from omkrig.network.network import Network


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
        check_loops(network)
        method = PathSampling if self.options["method"] == "sampling" else ChaosExpansion
        return method(network, settings, self.options["coupling_bounds"] or {})
