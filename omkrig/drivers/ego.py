"""EGODriver."""

from omkrig.drivers.base import KrigingDriver
from omkrig.methods.base import Method, Settings
from omkrig.methods.ego import EGO
from omkrig.network.network import Network


class EGODriver(KrigingDriver):
    """Constrained global optimisation that treats the whole model as one expensive block."""

    _closes = False

    def _declare_options(self) -> None:
        super()._declare_options()
        self.options.declare(
            "criterion",
            default="ei",
            values=("ei", "pi", "wb2s"),
            desc="Expected improvement, probability of improvement, or scaled Watson-Barnes.",
        )

    def _method(self, network: Network, settings: Settings) -> Method:
        return EGO(network, settings, self.options["criterion"])
